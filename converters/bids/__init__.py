"""BIDS data sets of EEG and iEEG. They are written here, since mne-bids needs a whole recording in memory."""

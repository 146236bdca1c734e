"""Two hand exoskeletons from EEG and EOG (Nann et al. 2020)."""

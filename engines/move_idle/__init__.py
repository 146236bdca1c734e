"""Move or idle from EEG (McCrimmon et al. 2017)."""

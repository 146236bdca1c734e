"""Cursor control from ECoG or spikes (Degenhart et al. 2011)."""

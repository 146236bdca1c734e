"""The judge of electrodes: what is wrong with each channel of a source, block by block."""

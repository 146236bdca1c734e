"""Sessions: their files, their supervision on one host or several, and their control."""

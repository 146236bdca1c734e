"""Sessions: their files, their processes on one host or several, and their control."""

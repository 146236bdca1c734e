"""Session files that can be run by name."""

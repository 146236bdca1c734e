"""The subject's display."""

"""The command line, presets, host agent, timing suite and home service."""

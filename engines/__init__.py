"""The built-in engines, stages, devices and scorers."""

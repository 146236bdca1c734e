"""The engines in one process, with no ring: evaluation, replay and checks."""

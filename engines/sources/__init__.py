"""Amplifiers, streams and recordings, and what the simulators of all paradigms share."""

"""Scorers for `craniux evaluate`."""

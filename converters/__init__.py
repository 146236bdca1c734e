"""Exports and reports of runs."""

"""Readers of recordings, found by file extension."""

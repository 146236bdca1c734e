"""Streaming transforms."""

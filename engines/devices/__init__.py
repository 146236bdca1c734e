"""Hardware that takes commands."""

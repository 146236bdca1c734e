"""Brain-controlled web pages, and their server."""

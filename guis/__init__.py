"""Windows, the subject's display and web pages."""

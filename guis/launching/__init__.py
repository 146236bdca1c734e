"""The launcher window: a page to set a session up, and one to watch it run."""

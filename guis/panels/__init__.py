"""Special panels, each an entry point of `craniux.panels`."""

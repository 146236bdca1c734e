"""`craniux home`: the service that runs a subject's system with no screen, and that a phone controls."""

"""The phone app of `craniux home`: its page, and the two links that carry its messages."""

"""The files that `craniux new` copies."""

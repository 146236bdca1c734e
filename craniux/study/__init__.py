"""`craniux study`: many subjects and settings through `evaluate`."""

"""The processes of the ring and the links between them."""

"""The FieldTrip buffer protocol, version 1: a client and a server."""

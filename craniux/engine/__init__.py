"""The engine API: what a researcher subclasses, and the chain that runs one role's parts."""

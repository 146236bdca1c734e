"""Every type that crosses a boundary between processes, or goes into a journal. Each is validated where it arrives.

A field that an engine fills in as it likes is `Any`, so that no value of a user's can make a block be refused.
"""

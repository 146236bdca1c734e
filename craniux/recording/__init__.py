"""From an engine's record, through the journal, to a run file and back."""

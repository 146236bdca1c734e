"""One HTML page about a run. Its charts are chosen by what the run holds, not by the names of its engines."""

"""Random faults in real sessions, judged from outside."""

"""Learning from earlier studies, with one task left out at a time."""

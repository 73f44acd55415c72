"""The classifier job: its budget, its opening trials, the choice of its model, and its figures."""

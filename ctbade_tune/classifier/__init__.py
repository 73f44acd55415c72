"""The classifier job plans a search, chooses a model from its trials, and scores that model."""

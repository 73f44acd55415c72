"""The trainer, its recipes, and the fitting of one network."""

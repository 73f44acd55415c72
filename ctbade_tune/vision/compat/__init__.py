"""This package holds what only the studies, models and programs of older releases need."""

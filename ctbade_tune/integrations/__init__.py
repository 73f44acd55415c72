"""This package connects the tuner to Optuna, Lightning and scikit-learn."""

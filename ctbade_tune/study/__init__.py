"""This package runs a study, with its trials, journal, workers and MLflow mirror."""

"""This package mirrors a study to MLflow."""

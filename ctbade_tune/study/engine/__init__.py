"""Running the trials."""

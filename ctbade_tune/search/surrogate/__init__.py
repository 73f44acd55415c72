"""Models of the trials so far, for the default search, early stopping and recommendations."""

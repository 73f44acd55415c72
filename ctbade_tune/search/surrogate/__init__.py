"""These models of past trials serve the default search, early stopping and recommendations."""

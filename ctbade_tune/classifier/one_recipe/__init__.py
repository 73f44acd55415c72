"""The job with one recipe: search, then retrain the best trials and the defaults."""

"""The default search is CTbADE, with a Gaussian process to screen its candidates."""

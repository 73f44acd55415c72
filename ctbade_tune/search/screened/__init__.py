"""The default search: CTbADE, with a Gaussian process to screen its candidates."""

"""This package defines the interface between `tune` and whatever trains."""

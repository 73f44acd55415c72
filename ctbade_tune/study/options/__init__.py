"""This package checks and interprets the options of `tune` and `Study`."""

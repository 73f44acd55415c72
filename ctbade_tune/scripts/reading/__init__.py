"""This package turns what a script logs or prints into a trial's curve and value."""

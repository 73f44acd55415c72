"""This package reads and writes the run folder."""

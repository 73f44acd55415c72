"""This package defines a study's spaces, goals and records, and does no I/O."""

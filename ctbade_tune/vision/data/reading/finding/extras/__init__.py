"""Joined tables and patterns in the paths add columns to the samples that a source gave."""

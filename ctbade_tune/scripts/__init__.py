"""This package tunes any training script: it builds the command, runs it and reads its scores."""

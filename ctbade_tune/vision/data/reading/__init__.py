"""This package reads what users have on disk, in three stages: finding, decoding and assembling."""

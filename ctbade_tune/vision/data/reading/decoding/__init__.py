"""The second stage: from the samples' bytes to 8-bit pictures."""

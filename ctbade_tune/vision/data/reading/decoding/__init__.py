"""The second stage decodes the samples' bytes to 8-bit pictures."""

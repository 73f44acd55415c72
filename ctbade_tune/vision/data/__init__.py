"""This package reads images into an `ImageSet`, then splits and audits it. It needs no torch."""

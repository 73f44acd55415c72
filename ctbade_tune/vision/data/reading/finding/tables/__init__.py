"""Label files: their rows, the meaning of their columns, and the images that they name."""

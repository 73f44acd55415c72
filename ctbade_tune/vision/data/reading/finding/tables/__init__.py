"""This package reads label files: their rows, their columns' roles, and the images they name."""

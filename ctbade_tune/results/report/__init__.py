"""This package makes tables, plots and pages, from finished results only."""

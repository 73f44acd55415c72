"""This package reads the studies and tables of `learn_from=` as sources in the new space."""

"""Reading `learn_from=`: earlier studies and tables, as sources in the new space."""

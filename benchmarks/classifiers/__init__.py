"""The whole classifier job on seven real sets, and the portfolio that it starts from."""

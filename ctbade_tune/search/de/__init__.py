"""This package holds CTbADE as published, and the eight strategies that it is compared with."""

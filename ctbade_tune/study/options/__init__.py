"""Checking what a call asks for."""

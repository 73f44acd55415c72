"""Spotting users' mistakes."""

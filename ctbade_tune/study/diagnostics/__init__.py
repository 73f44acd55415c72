"""This package detects users' mistakes."""

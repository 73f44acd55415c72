"""This package keeps version 1 of the reading rules, for the studies and models made under it.

What these modules compute must never change, faults included.
"""

"""Version 1 of the rules, for the studies and models that were made under them.

What these modules compute must never change, faults included.
"""

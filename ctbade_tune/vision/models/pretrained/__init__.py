"""Finds the files, preprocessing and stages of libraries' image models and of users' modules."""

"""This folder goes first on a script's PYTHONPATH, so that Python runs its `sitecustomize`."""

"""A target is what a model predicts. Each has one file, behind the interface in `base.py`."""

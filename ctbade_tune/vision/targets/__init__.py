"""What a model predicts. Each kind of label has one file, behind the interface in `base.py`."""

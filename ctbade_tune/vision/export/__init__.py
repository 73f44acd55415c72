"""A classifier also runs outside this package: as an MLflow model, served, or as ONNX."""

"""Ways to run a classifier outside this package: as an MLflow model, served, or as ONNX."""

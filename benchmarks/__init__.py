"""Measurements behind the figures in docs/. Run each from the top of the checkout."""

import os

# Set before NumPy, torch or MLflow load. One thread a process keeps the comparisons even.
os.environ.setdefault("OMP_NUM_THREADS", "1")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ["MLFLOW_DISABLE_TELEMETRY"] = "true"
os.environ["MLFLOW_MODEL_CATALOG_URI"] = ""

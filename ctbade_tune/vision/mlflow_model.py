"""Saved MLflow models name this module as their loader: it must not move."""

from ctbade_tune.vision.export.serving import load_pyfunc as _load_pyfunc

__all__ = ["_load_pyfunc"]

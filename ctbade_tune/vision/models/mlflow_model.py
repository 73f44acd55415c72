"""A classifier's folder as an MLflow model."""

from __future__ import annotations

import shutil
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np

from ctbade_tune.vision.models.model import Classifier, load_model

_LOADER = "ctbade_tune.vision.mlflow_model"
_REQUIREMENTS = ("torch", "torchvision", "numpy", "scipy", "pillow", "pandas")


def export(model: Classifier, folder: Path) -> None:
    """Write a folder that both `load_model` and `mlflow.pyfunc.load_model` read."""
    from mlflow import pyfunc

    partial = folder.with_name(f".{folder.name}")
    shutil.rmtree(partial, ignore_errors=True)
    backbone = model.backbone
    pyfunc.save_model(
        str(partial),
        loader_module=_LOADER,
        pip_requirements=[f"{name}=={version(name).split('+')[0]}" for name in _REQUIREMENTS],
        model_config={"backbone": backbone.name if backbone and ":" in backbone.name else None},
    )
    model.save(partial)
    shutil.rmtree(folder, ignore_errors=True)
    partial.rename(folder)


class _Pyfunc:
    def __init__(self, model: Classifier) -> None:
        self._model = model

    def predict(self, inputs: Any, params: Any = None) -> Any:
        """Images as an array, or paths as a list or a table's first column."""
        from pandas import DataFrame

        images = inputs.iloc[:, 0].tolist() if isinstance(inputs, DataFrame) else np.asarray(inputs)
        return DataFrame(self._model.predict_proba(images), columns=self._model.classes)


def load_pyfunc(path: str, model_config: dict[str, Any] | None = None) -> _Pyfunc:
    return _Pyfunc(load_model(path, backbone=(model_config or {}).get("backbone")))

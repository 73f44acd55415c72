"""This serves a loaded MLflow model. Saved models carry a copy of it and of its imports."""

from __future__ import annotations

import inspect
from pathlib import Path
from typing import Any

from ctbade_tune.vision.export.answers import table_of
from ctbade_tune.vision.export.inputs import predictions_for
from ctbade_tune.vision.export.traced_model import TRACED, load_traced
from ctbade_tune.vision.export.tracing import first_line
from ctbade_tune.vision.loading import load_model, read_model
from ctbade_tune.vision.models.model import Classifier


class _Pyfunc:
    def __init__(self, model: Classifier, decides: bool, root: Path | None, served: bool) -> None:
        self._model, self._decides, self._root, self._is_served = model, decides, root, served

    def predict(self, inputs: Any, params: Any = None) -> Any:
        try:
            predictions = predictions_for(inputs, self._model, self._root)
        except (ValueError, TypeError) as error:
            if not self._is_served:
                raise
            from mlflow.exceptions import MlflowException

            # MLflow's server tells the client the message of its own exceptions only.
            refusal: Any = MlflowException.invalid_parameter_value
            raise refusal(str(error)) from error
        return table_of(predictions, self._model, self._decides)


def load_pyfunc(path: str, model_config: dict[str, Any] | None = None) -> _Pyfunc:
    """Load the model for MLflow. Any key of the configuration may be absent."""
    config = model_config or {}
    root = Path(config["image_root"]).expanduser().resolve() if config.get("image_root") else None
    is_served = _let_a_server_take_tables()
    model = _classifier(Path(path), config.get("backbone"))
    return _Pyfunc(model, config.get("prediction", False), root, is_served)


def _classifier(folder: Path, backbone: Any) -> Classifier:
    model, stored = read_model(folder)
    own = next((known["name"] for known in stored.backbones.values() if known["own"]), None)
    if own is None:
        return load_model(folder, backbone=backbone)
    reason = "the model holds no graph of it"
    if (folder / TRACED).is_dir():
        try:
            return load_traced(model, folder)
        except Exception as error:
            reason = f"its graph needs the torch of requirements.txt ({first_line(error)})"
    try:
        return load_model(folder, backbone=backbone)
    except ValueError as error:
        raise ValueError(
            f"the backbone {own!r} is not at hand, and {reason}; give it as "
            "model_config={'backbone': 'file.py:function'}"
        ) from error


def _let_a_server_take_tables() -> bool:
    """Let MLflow's server take the JSON keys for tables, and return whether one is loading us.

    Where a model checks its own input, it takes only "inputs". With no schema it takes all, so
    the server's own copy of this model's signature loses that. A loader is not handed the
    signature, hence the search among its callers. If MLflow moves it, "inputs" still works.
    """
    frame, signature = inspect.currentframe(), None
    while frame := frame and frame.f_back:
        module = frame.f_globals.get("__name__")
        if module == "mlflow.pyfunc" and signature is None:
            signature = getattr(frame.f_locals.get("model_meta"), "signature", None)
        elif module == "mlflow.pyfunc.scoring_server" and signature is not None:
            signature.inputs, signature._is_signature_from_type_hint = None, False
            return True
    return False

"""A classifier's folder is also an MLflow model, which needs neither this package nor the hub."""

from __future__ import annotations

import base64
import io
import logging
import shutil
from pathlib import Path
from typing import Any

from PIL import Image

from ctbade_tune.vision.export.answers import decision_column
from ctbade_tune.vision.export.bundle import requirements, write_code
from ctbade_tune.vision.export.inputs import COLUMN
from ctbade_tune.vision.export.traced_model import TRACED, save_traced
from ctbade_tune.vision.export.tracing import first_line
from ctbade_tune.vision.models.description import NOTICE
from ctbade_tune.vision.models.model import Classifier

# MLflow copies them from a uv project in the working directory, and would then install that.
_UV_FILES = ("uv.lock", "pyproject.toml", ".python-version")

_log = logging.getLogger("ctbade_tune")


def export(model: Classifier, folder: Path) -> None:
    """Write a folder that both `load_model` and `mlflow.pyfunc.load_model` read."""
    from mlflow import pyfunc
    from mlflow.models import Model

    partial = folder.with_name(f".{folder.name}")
    shutil.rmtree(partial, ignore_errors=True)
    backbones, description = model.backbones.values(), Model(signature=_signature(model))
    libraries = [name for backbone in backbones for name in ("torchvision", backbone.library)]
    own = next((backbone.name for backbone in backbones if backbone.own), None)
    pyfunc.save_model(
        str(partial),
        loader_module=__name__,  # This stands in until the code has been copied.
        mlflow_model=description,
        input_example=[_example()],
        pip_requirements=requirements(*libraries),
        metadata={"notice": NOTICE},
        model_config={
            "backbone": own if own and ":" in own else None,
            "prediction": True,
            "image_root": None,
        },
    )
    for name in _UV_FILES:
        (partial / name).unlink(missing_ok=True)
    flavor = description.flavors[pyfunc.FLAVOR_NAME]
    flavor["code"], flavor["loader_module"] = write_code(partial)
    model.save(partial)
    if own:
        _try_to_trace(model, partial, own)
    description.model_size_bytes = sum(file.stat().st_size for file in partial.rglob("*.*"))
    description.save(str(partial / "MLmodel"))
    shutil.rmtree(folder, ignore_errors=True)
    partial.rename(folder)


def _try_to_trace(model: Classifier, folder: Path, backbone: str) -> None:
    try:
        save_traced(model, folder)
    except Exception as error:  # The user's code may raise anything, and the model must be kept.
        shutil.rmtree(folder / TRACED, ignore_errors=True)
        _log.warning(
            "the backbone %r cannot be traced (%s). The model is saved, but MLflow needs the "
            "backbone's code to load it: give model_config={'backbone': 'file.py:function'}",
            backbone,
            first_line(error),
        )


def _signature(model: Classifier) -> Any:
    from mlflow.models import ModelSignature
    from mlflow.types import ColSpec, Schema

    outputs = [ColSpec("double", name) for name in model.classes]
    kind = "string" if model.labelling.has_probabilities else "double"
    outputs.append(ColSpec(kind, decision_column(model.classes)))
    signature = ModelSignature(Schema([ColSpec("string", COLUMN)]), Schema([*outputs]))
    # A schema of columns refuses arrays, and one of tensors refuses lists. This mark, which
    # MLmodel stores, tells MLflow that the model checks its input itself.
    signature._is_signature_from_type_hint = True
    return signature


def _example() -> str:
    """Return a grey ramp in base64, since a training image may be a patient's."""
    png = io.BytesIO()
    Image.linear_gradient("L").resize((16, 16)).save(png, "PNG")
    return base64.b64encode(png.getvalue()).decode()

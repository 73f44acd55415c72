"""Reads the image half of an open_clip model, such as BiomedCLIP, as the timm network it is."""

from __future__ import annotations

import os
from pathlib import Path
from typing import Any

from torch import Tensor

from ctbade_tune.vision.models.pretrained import hub
from ctbade_tune.vision.models.torchvision_models import read_weights

_TRUNK = "visual.trunk."
_PICKLE = "open_clip_pytorch_model.bin"
# open_clip uses these statistics of OpenAI's where a config names none.
_MEAN, _STD = (0.48145466, 0.4578275, 0.40821073), (0.26862954, 0.26130258, 0.27577711)


def timm_config(folder: Path, name: str) -> dict[str, Any]:
    """Return the config.json that timm would have written for the model's trunk."""
    import timm

    stored = hub.read_json(folder / hub.CLIP_CONFIG)
    vision = stored.get("model_cfg", {}).get("vision_cfg", {})
    architecture = str(vision.get("timm_model_name")).partition(".")[0]
    if not timm.is_model(architecture):
        raise ValueError(
            f"the image half of {name} is no network that timm has; load it with open_clip, and "
            "give that model as backbone="
        )
    known, given = timm.models.get_pretrained_cfg(architecture), stored.get("preprocess_cfg", {})
    settings = {"mean": given.get("mean", _MEAN), "std": given.get("std", _STD)}
    if known:
        settings |= {"fixed_input_size": known.fixed_input_size, "classifier": known.classifier}
    # open_clip builds the trunk with that pooling only if it adds no layers of its own to it.
    pool = vision.get("timm_pool", "avg")
    adds_layers = vision.get("timm_proj", "linear") in ("linear", "mlp") or "_attn" in str(pool)
    return {
        "architecture": architecture,
        "model_args": vision.get("timm_model_kwargs") or {},
        "global_pool": None if adds_layers else pool,
        "pretrained_cfg": settings,
    }


def trunk_weights(
    folder: Path, name: str, file: str | os.PathLike[str] | None
) -> dict[str, Tensor]:
    """Return the trunk's weights under timm's names, from `file` or else from the folder."""
    path = Path(file or folder / hub.CLIP_WEIGHTS).expanduser()
    if not file and not path.is_file():
        place = folder / _PICKLE if (folder / _PICKLE).is_file() else f"a copy of its {_PICKLE}"
        raise ValueError(
            f"{name} has no {hub.CLIP_WEIGHTS}, and other files of weights can run code. If you "
            f"trust it, give {place} as weights= (--weights)"
        )
    state = {key.removeprefix("module."): value for key, value in read_weights(path).items()}
    return {k.removeprefix(_TRUNK): value for k, value in state.items() if k.startswith(_TRUNK)}

"""Puts timm's and transformers' image models behind one interface, and runs no code of a file."""

from __future__ import annotations

import copy
import inspect
import json
import logging
import os
import sys
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from importlib.metadata import version
from pathlib import Path
from typing import Any, NamedTuple, cast

import numpy as np
import torch
from torch import Tensor, nn

from ctbade_tune.vision.models.pretrained import hub, open_clip
from ctbade_tune.vision.models.torchvision_models import read_weights

TIMM, TRANSFORMERS = "timm", "transformers"
IMAGENET_MEAN, IMAGENET_STD = (0.485, 0.456, 0.406), (0.229, 0.224, 0.225)
# A key that contains one of these could make a library fetch or unpickle something.
_UNSAFE_KEYS = ("pretrained", "checkpoint", "auto_map", "implementation", "quantization", "kernels")
# These only resemble the unsafe keys, and a network's features depend on them.
_SHAPE_KEYS = ("pretrained_window_sizes", "pretrained_window_size")

# A blueprint is the JSON data that builds a network again. Its keys are "library", "version",
# "config", "channels" and "revision", which is the hub's commit or None.
Blueprint = dict[str, Any]

_log = logging.getLogger("ctbade_tune")


class Preprocessing(NamedTuple):
    """Says how pixels from 0 to 1 are normalised. A network of one channel has one mean."""

    mean: Sequence[float] = IMAGENET_MEAN
    std: Sequence[float] = IMAGENET_STD
    order: Sequence[int] = (0, 1, 2)  # The network takes red, green and blue in this order.

    def for_channels(self, count: int) -> Preprocessing:
        """Return the preprocessing for that many channels, which get grey unless they are three."""
        if count == 3:
            return self
        mean, std = (np.ravel(torch.as_tensor(v, dtype=torch.float64)) for v in self[:2])
        mean, std = (v if len(v) == count else np.full(count, v.mean()) for v in (mean, std))
        return Preprocessing(mean.tolist(), std.tolist(), [0])


class Loaded(NamedTuple):
    """Holds a model, with what is needed to cut it again by other rules or at other sizes.

    Attributes:
        preprocessing: It is None for the user's module, which is asked for its own.
        blueprint: It is None for the user's module, which a saved model does not bring with it.
        unresampled: These weights were resampled to fit the model, and are kept as published.
        by_processor_file: The preprocessing came from the hub's processor_config.json.
    """

    model: nn.Module
    preprocessing: Preprocessing | None = None
    blueprint: Blueprint | None = None
    unresampled: Mapping[str, Tensor] | None = None
    by_processor_file: bool = False


def library_of(model: nn.Module) -> str | None:
    base = getattr(sys.modules.get("transformers.modeling_utils"), "PreTrainedModel", None)
    if base and isinstance(model, base):
        return TRANSFORMERS
    from_timm = any(kind.__module__.startswith("timm.") for kind in type(model).__mro__)
    return TIMM if from_timm and hasattr(model, "forward_features") else None


def load(name: str, size: int, weights: str | os.PathLike[str] | None = None) -> Loaded:
    """Return the pretrained model of a hub name or a folder, built for images of that size."""
    if weights and not (hub.is_hub_name(name) or hub.is_open_clip(Path(name).expanduser())):
        raise _needs_no_file(name, weights)
    folder, state = hub.folder_of(name), None
    if hub.is_open_clip(folder):
        config = open_clip.timm_config(folder, name)
        state = open_clip.trunk_weights(folder, name, weights)
    elif weights:
        raise _needs_no_file(name, weights)
    else:
        config = hub.config_of(folder)
    library = TIMM if hub.is_timm(config) else TRANSFORMERS
    try:
        if library == TRANSFORMERS:
            model = _transformers(config, folder)
        else:
            model = _timm(config, size, folder / hub.WEIGHTS if state is None else state)
        if state is not None:
            _check_complete(model.state_dict().keys() - state.keys())
    except Exception as error:  # Both libraries raise all kinds on files that do not fit.
        raise ValueError(
            f"{library} cannot load {name} as an image model ({error!r:.300}). Models that bring "
            f"their own code are not run; upgrade {library}, or load it yourself and give the "
            "module as backbone="
        ) from error
    if library == TRANSFORMERS:
        config = json.loads(_vision_part(model).config.to_json_string(use_diff=False))
        config = {key: value for key, value in config.items() if "label" not in key}
    preprocessing = preprocessing_of(model, folder)
    blueprint = {
        "library": library,
        "version": version(library),
        "config": _safe(config),
        "channels": len(preprocessing.mean),
        "revision": hub.commit_of(folder),
    }
    unresampled = None
    if has_fixed_size(model):
        unresampled = _of_other_shape(state or read_weights(folder / hub.WEIGHTS), model)
    from_hub = library == TRANSFORMERS and not Path(name).expanduser().is_dir()
    by_processor_file = from_hub and not (folder / hub.PREPROCESSOR).is_file()
    return Loaded(model, preprocessing, blueprint, unresampled, by_processor_file)


def _needs_no_file(name: str, weights: object) -> ValueError:
    return ValueError(f"{name} brings its own weights; leave weights={weights!r} out")


def _check_complete(missing: Collection[str]) -> None:
    if lacking := sorted(key for key in missing if "pooler" not in key):
        raise LookupError(f"its file lacks weights, such as {lacking[0]}")


def _of_other_shape(published: Mapping[str, Tensor], model: nn.Module) -> dict[str, Tensor]:
    return {
        key: published[key].float().clone()
        for key, tensor in model.state_dict().items()
        if key in published and published[key].shape != tensor.shape
    }


def rebuild(blueprint: Blueprint, size: int) -> nn.Module:
    """Return the network that the blueprint describes, with random weights."""
    config = blueprint["config"]
    return _timm(config, size) if blueprint["library"] == TIMM else _transformers(config)


def has_fixed_size(model: nn.Module) -> bool:
    """Return whether it is a timm model that is built for one size of image, as a ViT is."""
    settings = getattr(model, "pretrained_cfg", {}) if library_of(model) == TIMM else {}
    return bool(settings.get("fixed_input_size"))


def remade(loaded: Loaded, blueprint: Blueprint | None, size: int) -> nn.Module:
    """Return a model with the loaded one's weights, built by that blueprint for that size."""
    if blueprint is None:
        model: Any = copy.deepcopy(loaded.model)
        model.set_input_size(img_size=(size, size))
    elif blueprint["library"] == TIMM:
        state = {**loaded.model.state_dict(), **(loaded.unresampled or {})}
        model = _timm(blueprint["config"], size, state)
    else:
        model = _vision_part(rebuild(blueprint, size))
        model.load_state_dict(_vision_part(loaded.model).state_dict())
    return cast(nn.Module, model.eval())


def without_shape_keys(blueprint: Blueprint) -> Blueprint:
    """Return the blueprint without the settings that earlier rules took for unsafe ones.

    A setting of only zeros stays, since it says the same as none.
    """

    def pruned(config: Any) -> Any:
        if not isinstance(config, dict):
            return config
        return {k: pruned(v) for k, v in config.items() if not (k in _SHAPE_KEYS and np.any(v))}

    return blueprint | {"config": pruned(blueprint["config"])}


def turn_kernels_off(module: nn.Module) -> None:
    """Keep transformers from asking the hub for compiled kernels when the module trains."""
    for part in module.modules():
        if library_of(part) == TRANSFORMERS and getattr(part, "use_kernels", False):
            cast(Any, part).use_kernels = False


def _safe(config: Any) -> Any:
    if not isinstance(config, dict):
        return config
    return {key: _safe(value) for key, value in config.items() if _is_safe(key)}


def _is_safe(key: str) -> bool:
    suspect = key.startswith("_") or any(part in key for part in _UNSAFE_KEYS)
    return not suspect or key in ("pretrained_cfg", *_SHAPE_KEYS)


def _timm(
    config: dict[str, Any], size: int, weights: Path | Mapping[str, Tensor] | None = None
) -> nn.Module:
    import timm

    config, name = _safe(config), config["architecture"]
    if ":" in name or not timm.is_model(name):
        raise LookupError(f"no architecture {name!r}")
    given = config.get("pretrained_cfg", config)
    kept = ("mean", "std", "input_size", "fixed_input_size", "first_conv", "classifier")
    settings = {key: given[key] for key in kept if key in given}
    arguments = config.get("model_args", {}) | {"num_classes": 0}
    arguments.setdefault("in_chans", settings.get("input_size", [3])[0])
    if config.get("global_pool") is not None:
        arguments.setdefault("global_pool", config["global_pool"])
    if settings.get("fixed_input_size"):
        arguments["img_size"] = size  # timm then resamples the position embeddings.
    if isinstance(weights, Path):
        settings |= {"file": str(weights), "first_conv": None}
    elif weights is not None:
        if not weights:  # timm would look for them elsewhere.
            raise LookupError("its file has no weights of this network")
        settings |= {"state_dict": dict(weights), "first_conv": None}
    model: Any = timm.create_model(name, weights is not None, settings, **arguments)
    model.pretrained_cfg.pop("state_dict", None)  # It would be a second copy of the weights.
    return cast(nn.Module, model)


def _transformers(config: dict[str, Any], folder: Path | None = None) -> nn.Module:
    import transformers

    described = transformers.CONFIG_MAPPING[config["model_type"]].from_dict(_safe(config))
    model: nn.Module
    with _quietly():
        if folder is None:
            model = transformers.AutoModel.from_config(described, trust_remote_code=False)
            return model.float()
        model, account = transformers.AutoModel.from_pretrained(
            folder,
            config=described,
            use_safetensors=True,
            trust_remote_code=False,
            local_files_only=True,
            output_loading_info=True,
            # Otherwise each switch between training and evaluation on a GPU asks the hub for
            # compiled kernels. A model that comes from `from_config` never does.
            use_kernels=False,
        )
    _check_complete(account["missing_keys"])
    return model.float()


@contextmanager
def _quietly() -> Iterator[None]:
    """Hide transformers' progress bar, and its report on the classifier that is left out."""
    from transformers.utils import logging as own

    level, had_bar = own.get_verbosity(), own.is_progress_bar_enabled()
    own.set_verbosity_error()
    own.disable_progress_bar()
    try:
        yield
    finally:
        own.set_verbosity(level)
        if had_bar:
            own.enable_progress_bar()


def _vision_part(model: Any) -> Any:
    """Return a transformers model without its classifier, or without CLIP's text half."""
    for name in ("base_model", "vision_model"):
        part: Any = getattr(model, name, None)
        if isinstance(part, nn.Module) and library_of(part) and "pixel_values" in _arguments(part):
            model = part
    return model


def _arguments(model: nn.Module) -> set[str]:
    return set(inspect.signature(model.forward).parameters)


class Features(nn.Module):
    """Runs a library's model from preprocessed pixels to its last map or tokens, unpooled."""

    def __init__(self, model: Any) -> None:
        super().__init__()
        self._from_timm = library_of(model) == TIMM
        self.model = model if self._from_timm else _vision_part(model)
        self._takes = _arguments(self.model)
        if "noise" in self._takes:  # A masked autoencoder must see the whole image here.
            self.model.config.mask_ratio = 0.0

    def forward(self, pixels: Tensor) -> Tensor:
        if self._from_timm:
            return cast(Tensor, self.model.forward_features(pixels))
        options: dict[str, Any] = {"interpolate_pos_encoding": True}
        if "noise" in self._takes:  # Random noise would shuffle the patches.
            patches = (pixels.shape[2] // self.model.config.patch_size) ** 2
            options["noise"] = torch.arange(patches, device=pixels.device).expand(
                pixels.shape[0], -1
            )
        taken = {name: value for name, value in options.items() if name in self._takes}
        return cast(Tensor, self.model(pixel_values=pixels, **taken)[0])


def preprocessing_of(model: Any, folder: Path | None = None) -> Preprocessing:
    """Return the preprocessing that the model was trained with."""
    if library_of(model) == TIMM:
        settings = getattr(model, "pretrained_cfg", {})
        found = Preprocessing(
            settings.get("mean", IMAGENET_MEAN), settings.get("std", IMAGENET_STD)
        )
        channels = getattr(model, "in_chans", settings.get("input_size", [3])[0])
    else:
        found = _probed(folder or model.name_or_path)
        channels = getattr(_vision_part(model).config, "num_channels", 3)
    if channels == 1:
        return found.for_channels(1)
    return found._replace(
        mean=np.resize(found.mean, 3).tolist(), std=np.resize(found.std, 3).tolist()
    )


def _probed(place: Path | str) -> Preprocessing:
    """Return the preprocessing that a transformers image processor applies to plain colours.

    Each family names its options differently, so running the processor is surer than reading them.
    """
    import transformers
    from PIL import Image

    colours = [(0, 0, 0), (255, 255, 255), (255, 0, 0), (0, 255, 0), (0, 0, 255), (51, 51, 51)]
    with suppress(OSError, ValueError), _quietly():
        processor = transformers.AutoImageProcessor.from_pretrained(
            place, local_files_only=True, trust_remote_code=False
        )
        made = processor([Image.new("RGB", (64, 64), c) for c in colours], return_tensors="pt")
        pixels = made["pixel_values"].double().numpy()
        black, white, *pure, grey = pixels[:, :, pixels.shape[2] // 2, pixels.shape[3] // 2]
        if (white > black).all() and np.allclose(
            grey, black + (white - black) / 5, rtol=0.01, atol=0.01
        ):
            std = 1 / (white - black)
            return Preprocessing((-black * std).tolist(), std.tolist(), np.argmax(pure, 0).tolist())
    _log.warning(
        "found no plain %s for %s, so ImageNet's mean and deviation are used; for others, give a "
        "module with the attributes `mean` and `std`",
        hub.PREPROCESSOR,
        place or "the backbone",
    )
    return Preprocessing()

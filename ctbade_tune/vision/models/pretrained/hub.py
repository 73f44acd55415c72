"""A model's files, from a folder or from the Hugging Face hub. Only JSON and safetensors."""

from __future__ import annotations

import json
import logging
import re
from contextlib import suppress
from pathlib import Path
from typing import Any

CONFIG, PREPROCESSOR, WEIGHTS = "config.json", "preprocessor_config.json", "model.safetensors"
_SHARDS = f"{WEIGHTS}.index.json"
_HUB_NAME = re.compile(r"[\w-][\w.-]*/[\w-][\w.-]*")

_log = logging.getLogger("ctbade_tune")


class HubUnavailable(ValueError):
    """The weights are not on this machine, and cannot be fetched now."""


def folder_of(name: str) -> Path:
    """The hub is asked only for what its cache on this machine lacks."""
    if (folder := Path(name).expanduser()).is_dir():
        return _checked(folder, name)
    if not _HUB_NAME.fullmatch(name):
        raise ValueError(
            f"backbone {name!r} is no folder, and no name on the hub such as "
            "'timm/resnet18.a1_in1k'"
        )
    if (config := _fetched(name, CONFIG)) is None:
        raise ValueError(f"{name} has no {CONFIG}; choose a timm or transformers image model")
    if not is_timm(read_json(config)):
        _fetched(name, PREPROCESSOR)
    if not _fetched(name, WEIGHTS) and (index := _fetched(name, _SHARDS)):
        for shard in sorted(set(read_json(index)["weight_map"].values())):
            _fetched(name, shard)
    return _checked(config.parent, name)


def is_cached(name: str) -> bool:
    from huggingface_hub import try_to_load_from_cache

    return isinstance(try_to_load_from_cache(name, WEIGHTS), str)


def is_timm(config: dict[str, Any]) -> bool:
    return "architecture" in config


def read_json(path: Path) -> dict[str, Any]:
    with suppress(ValueError):
        if isinstance(content := json.loads(path.read_text(encoding="utf-8-sig")), dict):
            return content
    raise ValueError(f"{path} is damaged, since it is no JSON object; fetch the model again")


def _checked(folder: Path, name: str) -> Path:
    if not (folder / CONFIG).is_file():
        raise ValueError(
            f"{name} holds no {CONFIG}; give a folder that save_pretrained or timm's save_for_hf "
            "wrote"
        )
    index = folder / _SHARDS
    files = read_json(index).get("weight_map", {}).values() if index.is_file() else [WEIGHTS]
    if not all(file.endswith(".safetensors") and (folder / file).is_file() for file in files):
        raise ValueError(
            f"{name} has no {WEIGHTS}, and other files of weights can run code. If you trust it, "
            "load it yourself and give the module as backbone="
        )
    return folder


def _fetched(name: str, file: str) -> Path | None:
    """None if the model has no such file."""
    import huggingface_hub as hub
    from huggingface_hub import constants, errors

    if (cached := hub.try_to_load_from_cache(name, file)) is not None:
        return Path(cached) if isinstance(cached, str) else None
    try:
        # One plain request first: a download would retry for minutes.
        url = hub.hf_hub_url(name, file)
        size = hub.get_hf_file_metadata(url, timeout=constants.HF_HUB_ETAG_TIMEOUT).size
        if file.endswith(".safetensors"):
            where = constants.HF_HUB_CACHE
            _log.warning("downloading %s (%.0f MB) into %s", name, (size or 0) / 1e6, where)
        return Path(hub.hf_hub_download(name, file))
    except errors.RepositoryNotFoundError:
        raise ValueError(
            f"backbone {name!r} is no folder, and the hub has no such model for you; check its "
            "spelling. If it is gated or private, accept its terms and set HF_TOKEN"
        ) from None
    except Exception as error:  # each version of the client raises its HTTP library's own
        if isinstance(error, errors.EntryNotFoundError) and not isinstance(
            error, FileNotFoundError
        ):
            with suppress(Exception):  # so that the cache knows it is absent, also when offline
                hub.hf_hub_download(name, file)
            return None
        reason = "HF_HUB_OFFLINE is set" if constants.HF_HUB_OFFLINE else f"{error!r:.200}"
        raise HubUnavailable(
            f"cannot download {name} ({reason}); fetch it elsewhere and give its folder as the "
            "backbone, or train from scratch with --backbone none"
        ) from None

"""Finds a model's files in a folder or on the Hugging Face hub. It takes no pickles or code."""

from __future__ import annotations

import json
import logging
import re
import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

CONFIG, WEIGHTS = "config.json", "model.safetensors"
PREPROCESSOR, PROCESSOR = "preprocessor_config.json", "processor_config.json"
CLIP_CONFIG, CLIP_WEIGHTS = "open_clip_config.json", "open_clip_model.safetensors"
_SHARDS = f"{WEIGHTS}.index.json"
_PART = r"[\w-][\w.-]*"
# timm and open_clip write "hf-hub:" before a name. A revision may be "refs/pr/1".
_HUB_NAME = re.compile(rf"(?:hf[-_]hub:)?({_PART}/{_PART})(?:@({_PART}(?:/{_PART})*))?")
_SNAPSHOT = re.compile(r".*/models--([^/]+?)--([^/]+)/snapshots/([0-9a-f]{40})")

_BUSY = (429, 500, 502, 503, 504)
_PAUSES = (0.5, 1.0, 2.0)  # These seconds pass before each further try, unless the hub says.
_LONGEST_WAIT = 15.0  # The waits for one request add up to at most this many seconds.

_T = TypeVar("_T")
_log = logging.getLogger("ctbade_tune")


class HubUnavailable(ValueError):
    """The weights are not on this machine, and cannot be fetched now."""


class ModelNotFound(HubUnavailable):
    """The hub answered, but it has no such model or revision, or withholds it from this user."""


class _Source(NamedTuple):
    """Names a repository on the hub at one revision, beside the name that the user gave."""

    name: str
    repository: str
    revision: str


def is_hub_name(name: str) -> bool:
    return bool(_HUB_NAME.fullmatch(name))


def folder_of(name: str) -> Path:
    """Return the folder of a model's files, which are all of one commit if they are the hub's.

    The name is a folder, "owner/model" or "owner/model@revision". The hub is asked only for what
    its cache on this machine lacks.
    """
    if (folder := Path(name).expanduser()).is_dir():
        return _checked(folder, name)
    source = _source_of(name)
    # Cached weights decide the commit. Without them, a cached config may be out of date.
    first = _cached_weights(source) or _download(source, CONFIG) or _download(source, CLIP_CONFIG)
    if first is None:
        raise ModelNotFound(
            f"{name} has no {CONFIG} on the hub; check its spelling, and choose a timm or "
            "transformers image model"
        )
    _complete(first.parent, source._replace(revision=first.parent.name))
    return _checked(first.parent, name)


def is_cached(name: str) -> bool:
    """Return whether the weights of this hub name are on this machine."""
    return is_hub_name(name) and _cached_weights(_source_of(name)) is not None


def commit_of(folder: Path) -> str | None:
    """Return the commit of a folder in the hub's cache, or None for any other folder."""
    snapshot = _SNAPSHOT.fullmatch(folder.absolute().as_posix())
    return snapshot[3] if snapshot else None


def is_timm(config: dict[str, Any]) -> bool:
    return "architecture" in config


def is_open_clip(folder: Path) -> bool:
    """Return whether the folder holds a model in open_clip's format, and in no other."""
    has_other = (folder / CONFIG).is_file() and _has_weights(folder)
    return (folder / CLIP_CONFIG).is_file() and not has_other


def config_of(folder: Path) -> dict[str, Any]:
    """Return the folder's config.json, or timm's own record of weights that timm cached."""
    return _timms_record(folder) or read_json(folder / CONFIG)


def read_json(path: Path) -> dict[str, Any]:
    with suppress(ValueError):
        if isinstance(content := json.loads(path.read_text(encoding="utf-8-sig")), dict):
            return content
    raise ValueError(f"{path} is damaged, since it is no JSON object; fetch the model again")


def _source_of(name: str) -> _Source:
    if not (parts := _HUB_NAME.fullmatch(name)):
        raise ValueError(
            f"backbone {name!r} is no folder, and no name on the hub such as "
            "'timm/resnet18.a1_in1k' or 'timm/resnet18.a1_in1k@REVISION'"
        )
    return _Source(name, parts[1], parts[2] or "main")


def _timms_record(folder: Path) -> dict[str, Any] | None:
    """Return a config for weights that have none beside them, if timm's registry knows them."""
    snapshot = _SNAPSHOT.fullmatch(folder.absolute().as_posix())
    if not snapshot or (folder / CONFIG).is_file() or not (folder / WEIGHTS).is_file():
        return None
    from timm.models import get_pretrained_cfg

    with suppress(RuntimeError):  # timm knows the architecture, but not the tag.
        known: Any = get_pretrained_cfg(snapshot[2])
        if known and known.hf_hub_id == f"{snapshot[1]}/{snapshot[2]}":
            settings = known.to_dict(remove_source=True)
            return {"architecture": snapshot[2].partition(".")[0], "pretrained_cfg": settings}
    return None


def _has_weights(folder: Path) -> bool:
    index = folder / _SHARDS
    files = read_json(index).get("weight_map", {}).values() if index.is_file() else [WEIGHTS]
    return all(file.endswith(".safetensors") and (folder / file).is_file() for file in files)


def _checked(folder: Path, name: str) -> Path:
    if is_open_clip(folder):  # Its weights may come as `weights=`.
        return folder
    if not (folder / CONFIG).is_file() and not _timms_record(folder):
        raise ValueError(
            f"{name} holds no {CONFIG}; give a folder that save_pretrained or timm's save_for_hf "
            "wrote"
        )
    if not _has_weights(folder):
        raise ValueError(
            f"{name} has no {WEIGHTS}, and other files of weights can run code. If you trust it, "
            "load it yourself and give the module as backbone="
        )
    return folder


def _complete(folder: Path, source: _Source) -> None:
    """Download into the cache's `folder` whatever files of that commit it still lacks."""
    if is_open_clip(folder) and (folder / CLIP_WEIGHTS).is_file():
        return
    try:
        config = None if is_open_clip(folder) else _fetch(source, CONFIG)
    except HubUnavailable:
        if _timms_record(folder):
            return
        raise
    if config and not is_timm(read_json(config)):
        _fetch_processor(folder, source)
    if config and not _fetch(source, WEIGHTS) and (index := _fetch(source, _SHARDS)):
        for shard in sorted(set(read_json(index)["weight_map"].values())):
            if shard.endswith(".safetensors"):
                _fetch(source, shard)
    if not (config and _has_weights(folder)) and _fetch(source, CLIP_CONFIG):
        _fetch(source, CLIP_WEIGHTS)


def _fetch_processor(folder: Path, source: _Source) -> None:
    """Fetch the image processor's settings, which newer models keep in processor_config.json."""
    if (folder / PROCESSOR).is_file() and "image_processor" in read_json(folder / PROCESSOR):
        return
    if _fetch(source, PREPROCESSOR):
        return
    try:
        _fetch(source, PROCESSOR)
    except HubUnavailable:
        if not _has_weights(folder):  # With them it loads, and warns of what is assumed.
            raise


def _cached_weights(source: _Source) -> Path | None:
    from huggingface_hub import try_to_load_from_cache

    for file in WEIGHTS, _SHARDS, CLIP_WEIGHTS:
        cached = try_to_load_from_cache(source.repository, file, revision=source.revision)
        if isinstance(cached, str):
            return Path(cached)
    return None


def _fetch(source: _Source, file: str) -> Path | None:
    """Return the file from the cache or else from the hub, or None if the model lacks it."""
    from huggingface_hub import try_to_load_from_cache

    cached = try_to_load_from_cache(source.repository, file, revision=source.revision)
    if cached is None:
        return _download(source, file)
    return Path(cached) if isinstance(cached, str) else None


def _download(source: _Source, file: str) -> Path | None:
    """Return the file as the hub has it now, or None if the model lacks it."""
    import huggingface_hub as hub
    from huggingface_hub import constants, errors

    name, repository, revision = source

    def download() -> Path:
        return Path(hub.hf_hub_download(repository, file, revision=revision))

    try:
        # A plain request goes first, since a download would retry for minutes.
        url = hub.hf_hub_url(repository, file, revision=revision)
        timeout = constants.HF_HUB_ETAG_TIMEOUT
        size = _with_retries(lambda: hub.get_hf_file_metadata(url, timeout=timeout)).size
        if file.endswith(".safetensors"):
            where = constants.HF_HUB_CACHE
            _log.warning("downloading %s (%.0f MB) into %s", name, (size or 0) / 1e6, where)
        return download()
    except (errors.RepositoryNotFoundError, errors.DisabledRepoError):
        raise ModelNotFound(
            f"backbone {name!r} is no folder, and the hub has no such model for you; check its "
            "spelling. If it is gated or private, accept its terms and set HF_TOKEN"
        ) from None
    except errors.RevisionNotFoundError:
        raise ModelNotFound(
            f"the hub has no revision {revision!r} of {repository}; give a branch, a tag or a "
            "commit of it after the @"
        ) from None
    except Exception as error:  # Each version of the client raises its HTTP library's errors.
        if _status_of(error) == 404:  # A mirror sends none of the hub's error codes.
            with suppress(Exception):  # This records the absence in the cache, for offline use.
                download()
            return None
        reason = "HF_HUB_OFFLINE is set" if constants.HF_HUB_OFFLINE else _reason(error)
        raise HubUnavailable(
            f"cannot download {name} ({reason}); fetch it elsewhere and give its folder as the "
            "backbone, or train from scratch with --backbone none"
        ) from None


def _with_retries(request: Callable[[], _T]) -> _T:
    """Make the request, and repeat it a few times while the hub says that it is busy."""
    waited = 0.0
    for pause in _PAUSES:
        try:
            return request()
        except Exception as error:
            response: Any = getattr(error, "response", None)
            if _status_of(error) not in _BUSY:
                raise
            asked = response.headers.get("Retry-After", "")
            seconds = float(asked) if asked.isdecimal() else pause
            if (waited := waited + seconds) > _LONGEST_WAIT:
                raise
        time.sleep(seconds)
    return request()


def _status_of(error: Exception) -> int | None:
    return getattr(getattr(error, "response", None), "status_code", None)


def _reason(error: Exception) -> str:
    status = _status_of(error)
    return f"the hub is busy, and answers {status}" if status in _BUSY else f"{error!r:.200}"

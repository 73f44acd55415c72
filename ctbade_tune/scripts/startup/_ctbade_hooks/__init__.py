"""These hooks run inside a trial's script, and tell the trial what the script logs.

The script may have another environment than ours. So they use only the standard library of Python
3.8, and import little of it, since every process of the trial starts with them.
"""

from __future__ import annotations

import os
import sys

from . import arguments, channel, log_files, trackers

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable
    from typing import Any

_PATCHES: dict[str, Callable[[Any], None]] = {
    "argparse": arguments.patch_argparse,
    "wandb": trackers.patch_wandb,
    "mlflow.tracking._tracking_service.client": trackers.patch_mlflow,
    "lightning.pytorch.trainer.call": trackers.patch_lightning,
    "pytorch_lightning.trainer.call": trackers.patch_lightning,
}


def install() -> None:
    if channel.ADDRESS not in os.environ:
        return
    channel.open_stream("started").close()
    log_files.patch_open()
    for name in _PATCHES.keys() & sys.modules.keys():
        _patch(sys.modules[name])
    sys.meta_path.insert(0, _PatchOnImport())


def _patch(module: Any) -> None:
    try:
        _PATCHES[module.__name__](module)
    except (AttributeError, ImportError) as error:
        sys.stderr.write(f"ctbade-tune cannot follow this {module.__name__}: {error!r}\n")


class _PatchOnImport:
    """This finder lets the others find a library, and patches it once it has been executed."""

    def __init__(self) -> None:
        self._searching: set[str] = set()  # Another library's finder may ask all finders, as we do.

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> Any:
        if name not in _PATCHES or name in self._searching:
            return None
        from importlib.util import find_spec

        self._searching.add(name)
        try:
            spec: Any = find_spec(name)
        finally:
            self._searching.discard(name)
        # A folder called `wandb` that merely holds runs is a namespace package, without a location.
        if spec is None or not spec.has_location:
            return None
        execute = spec.loader.exec_module

        def execute_and_patch(module: Any) -> None:
            execute(module)
            if module.__name__ == name:
                _patch(module)

        spec.loader.exec_module = execute_and_patch
        return spec

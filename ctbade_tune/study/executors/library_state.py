"""This module copies the process-wide library settings that change a training's result."""

from __future__ import annotations

import os
import pickle
import sys
import zlib
from collections.abc import Callable
from contextlib import suppress
from typing import Any, NamedTuple

_USUAL_START = "fork" if sys.platform == "linux" else None


class _Setting(NamedTuple):
    read: Callable[[Any], Any]
    write: Callable[[Any, Any], object]


def _attribute(path: str) -> _Setting:
    *owners, name = path.split(".")

    def owner(module: Any) -> Any:
        for step in owners:
            module = getattr(module, step)
        return module

    return _Setting(lambda m: getattr(owner(m), name), lambda m, to: setattr(owner(m), name, to))


def _calls(getter: str, setter: str) -> _Setting:
    return _Setting(lambda m: getattr(m, getter)(), lambda m, to: getattr(m, setter)(to))


def _limit_torch_threads(torch: Any, count: int) -> None:
    share = os.environ.get("OMP_NUM_THREADS", "")
    torch.set_num_threads(min(count, int(share)) if share.isdigit() else count)


def _restore_torch_random(torch: Any, state: tuple[int, Any]) -> None:
    if state[0] < 2**32:  # a larger seed means that nobody has seeded torch
        torch.manual_seed(state[0])  # this also seeds the GPUs
        torch.set_rng_state(torch.from_numpy(state[1]))


_SETTINGS: dict[str, list[_Setting]] = {
    "sys": [_calls("getrecursionlimit", "setrecursionlimit")],
    "random": [_calls("getstate", "setstate")],
    "multiprocessing": [
        _Setting(
            lambda m: m.get_start_method(allow_none=True),
            # Where it can, a worker forks, so that its DataLoaders accept unpicklable datasets.
            lambda m, method: m.set_start_method(method or _USUAL_START, force=True),
        )
    ],
    "numpy": [_Setting(lambda np: np.geterr(), lambda np, errors: np.seterr(**errors))],
    "numpy.random": [_calls("get_state", "set_state")],
    "PIL.Image": [_attribute("MAX_IMAGE_PIXELS")],
    "PIL.ImageFile": [_attribute("LOAD_TRUNCATED_IMAGES")],
    "sklearn": [_Setting(lambda m: m.get_config(), lambda m, config: m.set_config(**config))],
    "torch": [
        _calls("get_default_dtype", "set_default_dtype"),
        _calls("get_float32_matmul_precision", "set_float32_matmul_precision"),
        _calls("get_deterministic_debug_mode", "set_deterministic_debug_mode"),
        _calls("is_anomaly_enabled", "set_anomaly_enabled"),
        *(
            _attribute(f"backends.cudnn.{name}")
            for name in ("enabled", "benchmark", "deterministic", "allow_tf32")
        ),
        _Setting(lambda torch: torch.get_num_threads(), _limit_torch_threads),
        _Setting(lambda t: (t.initial_seed(), t.get_rng_state().numpy()), _restore_torch_random),
    ],
}
_RESEED: dict[str, Callable[[Any, int], object]] = {
    "random": lambda random, salt: random.seed(random.getrandbits(32) ^ salt),
    "numpy.random": lambda random, salt: random.seed(int(random.randint(2**31)) ^ salt),
    "torch": lambda torch, salt: torch.manual_seed(int(torch.randint(2**31, ())) ^ salt),
}


def read_all() -> dict[str, bytes]:
    """Return the pickled settings of each known library that this process has imported."""
    states = {}
    for name in _SETTINGS.keys() & sys.modules.keys():
        values = {}
        for index, setting in enumerate(_SETTINGS[name]):
            with suppress(AttributeError, RuntimeError):  # its version may lack the setting
                values[index] = setting.read(sys.modules[name])
        states[name] = pickle.dumps(values)
    return states


def write(module: Any, values: dict[int, Any], salt: str) -> None:
    """Apply the settings to a library, and reseed its random generator if `salt` is given."""
    for index, value in values.items():
        setting = _SETTINGS[module.__name__][index]
        # Setting torch's flags, even to their current values, changes which of them may be read.
        if not isinstance(value, str | bool) or setting.read(module) != value:
            setting.write(module, value)
    if salt and module.__name__ in _RESEED:
        _RESEED[module.__name__](module, zlib.crc32(salt.encode()))

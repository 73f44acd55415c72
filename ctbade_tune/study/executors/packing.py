"""These functions pickle the training function for a worker, and unpickle it there."""

from __future__ import annotations

import io
import pickle
import sys
from multiprocessing.reduction import ForkingPickler
from types import FunctionType
from typing import Any

import cloudpickle
import numpy as np


def _is_from_script(obj: object) -> bool:
    return isinstance(obj, type | FunctionType) and obj.__module__ == "__main__"


class _Packer(cloudpickle.Pickler):  # type: ignore[misc]
    def __init__(self, file: io.BytesIO, shared_disk: bool) -> None:
        super().__init__(file)
        self._shared_disk = shared_disk
        self.from_script: dict[str, Any] = {}

    def reducer_override(self, obj: Any) -> Any:
        name = obj.__name__ if _is_from_script(obj) else None
        if name and getattr(sys.modules["__main__"], name, None) is obj:
            self.from_script[name] = obj
        # A whole read-only memory map is sent as its file name, so that workers share its pages.
        whole = isinstance(obj, np.memmap) and not isinstance(obj.base, np.ndarray | None)
        if (
            whole
            and self._shared_disk
            and obj.mode == "r"
            and obj.filename
            and obj.flags.c_contiguous
        ):
            return np.memmap, (obj.filename, obj.dtype, "r", obj.offset, obj.shape)
        return super().reducer_override(obj)


def pack(train: object, shared_disk: bool) -> bytes:
    packed = io.BytesIO()
    packer = _Packer(packed, shared_disk)
    try:
        packer.dump(train)
        packer.dump(dict(packer.from_script))
    except Exception as error:
        raise TypeError(
            f"the training function cannot be sent to a worker ({error}); create locks, open "
            "files and connections inside it"
        ) from error
    return packed.getvalue()


def unpack(packed: bytes) -> Any:
    """Return the unpickled training function, and put the script's definitions in `__main__`.

    Call this only in a worker process, whose `__main__` then stands in for the script.
    """
    unpickler = pickle.Unpickler(io.BytesIO(packed))
    train = unpickler.load()
    vars(sys.modules["__main__"]).update(unpickler.load())  # where torch.save looks for a class
    # A spawned process, such as a DataLoader's on macOS, has no script to import them from.
    ForkingPickler.reducer_override = _by_value  # type: ignore[method-assign]
    return train


def _by_value(pickler: object, obj: object) -> Any:
    return (pickle.loads, (cloudpickle.dumps(obj),)) if _is_from_script(obj) else NotImplemented

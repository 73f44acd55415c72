"""A snapshot of the driver's process, so that a trial gives the same result on a worker.

A worker is a new interpreter that never runs the user's script. What the script has set up is
therefore read here, in the driver, and set again there.
"""

from __future__ import annotations

import logging
import os
import pickle
import socket
import subprocess
import sys
import warnings
from dataclasses import dataclass
from functools import partial
from importlib import import_module
from importlib.machinery import ModuleSpec
from importlib.util import find_spec
from types import ModuleType
from typing import Any

from ctbade_tune.study.executors import library_state, module_state
from ctbade_tune.study.executors.packing import unpack

_log = logging.getLogger("ctbade_tune")


@dataclass(frozen=True)
class ProcessSnapshot:
    host: str
    flags: list[str]  # of the interpreter, such as -O
    argv: list[str]
    path: list[str]
    folder: str
    env: dict[str, str]
    filters: list[Any]  # of warnings
    autologging: dict[str, dict[str, Any]]
    libraries: dict[str, bytes]  # pickled, so that reading one imports no other
    modules: dict[str, bytes]

    @classmethod
    def of_this_process(cls) -> ProcessSnapshot:
        return cls(
            socket.gethostname(),
            subprocess._args_from_interpreter_flags(),  # type: ignore[attr-defined]
            list(sys.argv),
            [os.path.abspath(path) for path in sys.path],
            os.getcwd(),
            dict(os.environ),
            [each for each in warnings.filters if each[2].__module__ == "builtins"],
            _autologging(),
            library_state.read_all(),
            module_state.read_all(),
        )

    def load(self, packed_train: bytes, salt: str) -> Any:
        """In the worker: unpack the training function, amid what the driver had.

        A `salt` gives this worker random streams of its own, which follow from the driver's.
        """
        sys.argv[:] = self.argv
        for name, options in self.autologging.items():
            try:
                import_module("mlflow" if name == "mlflow" else f"mlflow.{name}").autolog(**options)
            except Exception as error:
                _log.warning("a worker cannot turn on MLflow's autologging of %s: %r", name, error)
        train = unpack(packed_train)
        # After the imports, as in the script.
        warnings.resetwarnings()
        warnings.filters[:] = self.filters  # type: ignore[index]
        setters: dict[str, Any] = {
            name: partial(library_state.write, salt=salt) for name in self.libraries
        }
        if self.host == socket.gethostname():  # elsewhere, a module may rightly differ
            setters |= dict.fromkeys(self.modules, module_state.write)
        hook = _AfterImport(setters, self.modules | self.libraries)
        for name in [name for name in setters if name in sys.modules]:
            hook.apply(name)
        sys.meta_path.insert(0, hook)
        return train


def _autologging() -> dict[str, dict[str, Any]]:
    """The calls of `autolog`, the one for all libraries first."""
    utils = sys.modules.get("mlflow.utils.autologging_utils")
    calls = {
        name: dict(options)
        for name, options in getattr(utils, "AUTOLOGGING_INTEGRATIONS", {}).items()
        if options and not options.get("globally_configured")
    }
    if all(options.get("disable") for options in calls.values()):
        return {}
    return dict(sorted(calls.items(), key=lambda call: call[0] != "mlflow"))


class _AfterImport:
    """Sets a module's state once it is imported, so that a worker loads only what trials use."""

    def __init__(self, setters: dict[str, Any], states: dict[str, bytes]) -> None:
        self._setters, self._states = setters, states
        self._finding: set[str] = set()

    def apply(self, name: str) -> None:
        try:
            if setter := self._setters.pop(name, None):
                setter(sys.modules[name], pickle.loads(self._states[name]))
        except Exception as error:
            _log.warning("a worker lacks what the script has set in %s: %r", name, error)

    def find_spec(self, name: str, path: object, target: object = None) -> ModuleSpec | None:
        if name not in self._setters or name in self._finding:
            return None
        self._finding.add(name)
        try:
            spec = find_spec(name)
        finally:
            self._finding.remove(name)
        # A file's loader is an object of its own; that of built-in modules is a shared class.
        if spec and (loader := spec.loader) and not isinstance(loader, type):
            execute = loader.exec_module

            def execute_and_apply(module: ModuleType) -> None:
                execute(module)
                if module.__name__ == name:
                    self.apply(name)

            loader.exec_module = execute_and_apply  # type: ignore[method-assign]
        return spec

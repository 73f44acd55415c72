"""A snapshot of the driver's process makes a trial give the same result on a worker.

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
    """A snapshot holds the driver's interpreter, library and module settings."""

    host: str
    flags: list[str]  # the interpreter's flags, such as -O
    argv: list[str]
    path: list[str]
    folder: str
    env: dict[str, str]
    filters: list[Any]  # the filters of the warnings module
    autologging: dict[str, dict[str, Any]]
    libraries: dict[str, bytes]  # pickled separately, so that loading one imports no other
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
            [rule for rule in warnings.filters if rule[2].__module__ == "builtins"],
            _autologging(),
            library_state.read_all(),
            module_state.read_all(),
        )

    def load(self, packed_train: bytes, salt: str) -> Any:
        """Restore the driver's settings in a worker, and return the unpacked trainer.

        A `salt` gives this worker its own random streams, which are derived from the driver's.
        """
        sys.argv[:] = self.argv
        for name, options in self.autologging.items():
            try:
                import_module("mlflow" if name == "mlflow" else f"mlflow.{name}").autolog(**options)
            except Exception as error:
                _log.warning("a worker cannot turn on MLflow's autologging of %s: %r", name, error)
        train = unpack(packed_train)
        # The filters are set after the imports, as they would be in the script.
        warnings.resetwarnings()
        warnings.filters[:] = self.filters  # type: ignore[index]
        setters: dict[str, Any] = {
            name: partial(library_state.write, salt=salt) for name in self.libraries
        }
        if self.host == socket.gethostname():  # on another host, a module may rightly differ
            setters |= dict.fromkeys(self.modules, module_state.write)
        hook = _AfterImport(setters, self.modules | self.libraries)
        for name in [name for name in setters if name in sys.modules]:
            hook.apply(name)
        sys.meta_path.insert(0, hook)
        return train


def _autologging() -> dict[str, dict[str, Any]]:
    """Return the options of each MLflow `autolog` call, with `mlflow.autolog` itself first."""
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
    """This import hook sets a module's state as soon as the module is imported.

    A worker therefore loads only the modules that its trials use.
    """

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
        # A file has its own loader object, which is safe to patch. Built-in modules share a class.
        if spec and (loader := spec.loader) and not isinstance(loader, type):
            execute = loader.exec_module

            def execute_and_apply(module: ModuleType) -> None:
                execute(module)
                if module.__name__ == name:
                    self.apply(name)

            loader.exec_module = execute_and_apply  # type: ignore[method-assign]
        return spec

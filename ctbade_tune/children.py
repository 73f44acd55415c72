"""The library's child processes share the parent's import path, and die when it does."""

from __future__ import annotations

import os
import signal
import subprocess
import sys
from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any


def start_child(
    module: str,
    *args: str,
    env: Mapping[str, str],
    path: Sequence[str] | None = None,
    flags: Sequence[str] = (),
    **options: Any,
) -> Any:
    """Start a Python process that runs `module.main()`, and return its `Popen`.

    Its standard input is a pipe that closes when this process dies. The child leads its own process
    group, so Ctrl-C does not reach it, and `kill_child` also ends whatever it has started.
    """
    paths = [os.path.abspath(entry) for entry in path or sys.path]
    program = f"import sys; sys.path[:] = {paths!a}; import {module}; {module}.main()"
    if sys.platform == "win32":
        options["creationflags"] = subprocess.CREATE_NEW_PROCESS_GROUP
    else:
        options["start_new_session"] = True
    command = [sys.executable, *flags, "-c", program, *args]
    return subprocess.Popen(command, stdin=subprocess.PIPE, env=env, **options)


def kill_child(child: subprocess.Popen[Any]) -> None:
    with suppress(ProcessLookupError, PermissionError):
        if sys.platform != "win32":
            os.killpg(child.pid, signal.SIGKILL)
    child.kill()
    child.wait()
    if child.stdin:
        with suppress(OSError):
            child.stdin.close()

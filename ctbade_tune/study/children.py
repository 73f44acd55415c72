"""Starting our own child processes, so that they find what we find and die when we do."""

from __future__ import annotations

import os
import signal
import subprocess
import sys
from collections.abc import Mapping
from contextlib import suppress
from typing import Any


def start_child(module: str, *args: str, env: Mapping[str, str], **options: Any) -> Any:
    """Run `module.main()`. Its standard input is a pipe that closes when this process dies.

    The child leads its own process group: Ctrl-C does not reach it, and `kill_child` also ends
    whatever it has started.
    """
    paths = [os.path.abspath(path) for path in sys.path]
    program = f"import sys; sys.path[:] = {paths!r}; from {module} import main; main()"
    return subprocess.Popen(
        [sys.executable, "-c", program, *args],
        stdin=subprocess.PIPE,
        env={**os.environ, **env},
        start_new_session=True,
        **options,
    )


def kill_child(child: subprocess.Popen[Any]) -> None:
    with suppress(ProcessLookupError, PermissionError):
        if sys.platform != "win32":
            os.killpg(child.pid, signal.SIGKILL)
    child.kill()
    child.wait()
    if child.stdin:
        with suppress(OSError):
            child.stdin.close()

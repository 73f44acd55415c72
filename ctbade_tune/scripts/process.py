"""This module runs a command under the guard process, and streams its output."""

from __future__ import annotations

import os
import selectors
import socket
import subprocess
import sys
import time
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

from ctbade_tune.errors import TrialFailed

_GUARD = str(Path(__file__).with_name("guard.py"))
_TICK_SECONDS = 0.25


def run_command(
    line: Sequence[str],
    env: Mapping[str, str],
    folder: Path | None,
    on_output: Callable[[str, bytes], None],
    others: Mapping[Any, Callable[[], None]],
    on_tick: Callable[[int], None],
) -> int:
    """Run the command and return its exit status.

    However this call ends, every process that the command started has ended too.

    `on_output` gets the stream's name and a piece of it, which is empty at its end. Each of
    `others` is called when its socket can be read. `on_tick` is called a few times a second, with
    the id of the process that all the command's processes descend from.
    """
    ours, theirs = socket.socketpair()
    with theirs:
        guard = subprocess.Popen(
            [sys.executable, "-I", "-S", _GUARD, *line],
            stdin=theirs.fileno(),
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
            env=env,
            cwd=folder,
            start_new_session=True,
        )
    with guard, ours, selectors.DefaultSelector() as selector:
        streams = {guard.stdout: "stdout", guard.stderr: "stderr"}

        def read(stream: Any) -> None:
            piece = os.read(stream.fileno(), 2**16)
            name = streams[stream] if piece else streams.pop(stream)
            if not piece:
                selector.unregister(stream)
            on_output(name, piece)

        for source, action in {**{s: partial(read, s) for s in streams}, **others}.items():
            selector.register(source, selectors.EVENT_READ, action)
        try:
            ticked = time.monotonic()
            while streams:
                for key, _ in selector.select(_TICK_SECONDS):
                    key.data()
                if time.monotonic() - ticked >= _TICK_SECONDS:
                    on_tick(guard.pid)
                    ticked = time.monotonic()
        except BaseException:
            with suppress(OSError):
                ours.send(b"!")
            guard.communicate()
            raise
        answer = ours.recv(4096).decode()
    if not answer:
        raise TrialFailed("the process that watches the script was killed")
    if not answer.lstrip("-").isdigit():
        raise TrialFailed(f"cannot start {answer}; check the command", misuse=True)
    return int(answer)

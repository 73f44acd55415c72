"""The channel carries what a script logs to its trial, over a Unix socket.

Each connection begins with one line, which holds its kind and a JSON object. A log file's bytes
follow that line.
"""

from __future__ import annotations

import _socket  # The `socket` module takes ten times as long to import.
import os

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

ADDRESS = "CTBADE_TRIAL_SOCKET"
_address = os.environ.get(ADDRESS, "")


class Stream:
    """A stream is one connection. It fails in silence, since logging must not end a training."""

    def __init__(self) -> None:
        self._socket: Any = None
        try:
            self._socket = _socket.socket(_socket.AF_UNIX)
            self._socket.settimeout(None)
            self._socket.connect(_address)
        except OSError:
            self.close()

    def send(self, data: bytes) -> bool:
        """Send the data, and return whether the trial still listens."""
        if self._socket is not None:
            try:
                self._socket.sendall(data, getattr(_socket, "MSG_NOSIGNAL", 0))
            except OSError:
                self.close()
        return self._socket is not None

    def close(self) -> None:
        if self._socket is not None:
            self._socket.close()
            self._socket = None


def open_stream(kind: str, **fields: Any) -> Stream:
    stream, content = Stream(), "{}"
    if fields:
        import json

        content = json.dumps(fields)
    stream.send(f"{kind} {content}\n".encode())
    return stream


def post(kind: str, **fields: Any) -> None:
    open_stream(kind, **fields).close()

"""The listener hears the hooks inside one trial's script. Their channel describes the messages."""

from __future__ import annotations

import json
import os
import selectors
import socket
import tempfile
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ctbade_tune.scripts.reading.formats import LogFile
from ctbade_tune.scripts.reading.logs import Logs
from ctbade_tune.scripts.reading.reports import Reports

_LONGEST_FOLDER = 70  # A socket's path has about a hundred bytes at most.
_LONGEST_MESSAGE, _PIECE = 2**24, 2**20


@dataclass
class _Connection:
    message: bytes = b""
    log: LogFile | None = None
    appends: bool = False


class Listener:
    """A listener is a socket in a private folder, with what the hooks have said so far."""

    def __init__(self, reports: Reports, logs: Logs) -> None:
        self._reports, self._logs = reports, logs
        parent = None if len(os.fsencode(tempfile.gettempdir())) < _LONGEST_FOLDER else "/tmp"
        self._folder = tempfile.TemporaryDirectory(prefix="ctbade-", dir=parent)
        self.address = os.path.join(self._folder.name, "socket")
        self._server = socket.create_server(self.address, family=socket.AF_UNIX, backlog=1024)
        self._server.setblocking(False)
        self.selector = (
            selectors.DefaultSelector()
        )  # It can be read whenever one of its sockets can.
        self.selector.register(self._server, selectors.EVENT_READ)
        self._connections: dict[socket.socket, _Connection] = {}
        self.has_started = False
        self.options: dict[str, Any] = {}  # argparse's, by parameter
        self.overridden: list[str] | None = None  # in wandb.config, or None without a W&B run

    def serve(self) -> None:
        """Handle all that has arrived. Older connections come first, to keep a file in order."""
        for client in list(self._connections):
            self._drain(client)
        while True:
            try:
                client = self._server.accept()[0]
            except BlockingIOError:
                return
            client.setblocking(False)
            self.selector.register(client, selectors.EVENT_READ)
            self._connections[client] = _Connection()
            for waiting in list(self._connections):
                self._drain(waiting)

    def _drain(self, client: socket.socket) -> None:
        connection = self._connections[client]
        while True:
            try:
                piece = client.recv(_PIECE)
            except BlockingIOError:
                return
            except ConnectionError:
                piece = b""
            if not piece and connection.log and not connection.appends:
                self._logs.add(connection.log, b"")
            if not piece or not self._take(connection, piece):
                self.selector.unregister(client)
                del self._connections[client]
                client.close()
                return

    def _take(self, connection: _Connection, piece: bytes) -> bool:
        """Handle a piece of the connection, and return whether more of it is wanted."""
        if connection.log is None:
            connection.message, is_whole, piece = (connection.message + piece).partition(b"\n")
            if not is_whole:
                return len(connection.message) < _LONGEST_MESSAGE
            kind, _, fields = connection.message.decode().partition(" ")
            self._handle(connection, kind, json.loads(fields))
        if connection.log and piece:
            self._logs.add(connection.log, piece)
        return connection.log is not None and connection.log.is_wanted

    def _handle(self, connection: _Connection, kind: str, fields: dict[str, Any]) -> None:
        match kind:
            case "started":
                self.has_started = True
            case "file":
                connection.appends = fields["appends"]
                connection.log = self._logs.begin_copy(Path(fields["path"]), connection.appends)
            case "record":
                self._reports.hear_record(**fields)
            case "define":
                self._reports.define(**fields)
            case "options":
                self.options |= fields["options"]
            case "wandb":
                self.overridden = fields["overridden"]

    def close(self) -> None:
        self.selector.close()
        for own in self._server, *self._connections:
            own.close()
        with suppress(OSError):
            self._folder.cleanup()

"""This is the `ctbade-tune` command. Each subcommand imports what it needs only when it runs."""

from __future__ import annotations

import argparse
import io
import os
import sys
from collections.abc import Sequence
from typing import NoReturn

from ctbade_tune import __version__
from ctbade_tune.cli import export, images, scripts, studies
from ctbade_tune.errors import StudyError
from ctbade_tune.study.executors.allocator import keep_freed_blocks
from ctbade_tune.threads import brief_spinning
from ctbade_tune.typed import as_flags


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: {message} (see {self.prog} --help)\n")


def _escape_unencodable_output() -> None:
    """Make stdout escape what it cannot encode, so that an accent in a name is not an error."""
    stream = sys.stdout
    if isinstance(stream, io.TextIOWrapper) and not stream.encoding.lower().startswith("utf"):
        stream.reconfigure(errors="backslashreplace")


def make_parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="ctbade-tune", description="Tune hyperparameters with CTbADE.")
    parser.add_argument("--version", action="version", version=__version__)
    commands = parser.add_subparsers(required=True, metavar="COMMAND")
    scripts.add_commands(commands)
    images.add_commands(commands)
    export.add_commands(commands)
    studies.add_commands(commands)
    return parser


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command with these arguments, or the process's own, and return its exit status."""
    _escape_unencodable_output()
    words = list(sys.argv[1:] if arguments is None else arguments)
    end = words.index("--") if words[:1] == ["run"] and "--" in words else len(words)
    if arguments is None and words[:1] != ["run"]:  # the process is ours, and torch is yet to load
        os.environ.update(brief_spinning(os.environ))
        keep_freed_blocks()
    options = make_parser().parse_args(words[:end])
    options.words = words[:end]
    options.script = words[end + 1 :]  # argparse would drop a further -- from it
    try:
        with as_flags():
            return int(options.run(options) or 0)
    except KeyboardInterrupt:
        return 130
    except BrokenPipeError:  # as under `| head`
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 0
    except (ValueError, OSError, ImportError, StudyError) as error:
        print(f"ctbade-tune: {error}", file=sys.stderr)
        return 1

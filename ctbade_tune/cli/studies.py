"""These commands work on any study: show, report, drop, enqueue, ui, sync and smoke."""

from __future__ import annotations

import json
import os
import socket
import subprocess
import sys
from argparse import ArgumentParser, Namespace
from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import ctbade_tune
from ctbade_tune.terminal import printable


def command(commands: Any, run: Callable[[Namespace], int | None]) -> ArgumentParser:
    """Add a subcommand with the name and docstring of `run`, and return its parser."""
    parser: ArgumentParser = commands.add_parser(
        run.__name__, help=run.__doc__, description=run.__doc__
    )
    parser.set_defaults(run=run)
    return parser


def _on_run_dir(commands: Any, run: Callable[[Namespace], int | None]) -> ArgumentParser:
    """Add a subcommand that takes a RUN_DIR, and return its parser."""
    parser = command(commands, run)
    parser.add_argument("run_dir", metavar="RUN_DIR", type=lambda text: Path(text).absolute())
    return parser


def show(options: Namespace) -> None:
    """list a study's trials, also while it runs; or compare several studies"""
    from ctbade_tune.core.checks import check_whole
    from ctbade_tune.results.learning import summary_without_advice
    from ctbade_tune.results.report import tables

    check_whole("--best", options.best)
    study = ctbade_tune.load(options.run_dir)
    if options.others:
        if options.best or options.sort:
            raise ValueError("--best and --sort list the trials of one study; give one RUN_DIR")
        others = map(ctbade_tune.load, options.others)
        print(tables.aligned(tables.comparison_rows([study, *others])))
        return
    trials = tables.leaders(study, options.best) if options.best else study.trials
    print(
        tables.text_table(
            study, tables.sorted_by(study, trials, options.sort) if options.sort else trials
        )
    )
    for change in study.changes:
        print(printable(change))
    is_a_classifiers = (options.run_dir / "metrics.json").exists()
    print(summary_without_advice(study) if is_a_classifiers else study.summary())


def report(options: Namespace) -> None:
    """write a study's plots and tables as one HTML page"""
    study = ctbade_tune.load(options.run_dir)
    # A classifier's own report holds test figures, which this page has no way to make again.
    name = "study.html" if (options.run_dir / "metrics.json").exists() else "report.html"
    print(study.report(options.out or options.run_dir / name))


def drop(options: Namespace) -> None:
    """leave trials out of a study, also while it runs, as when a bug has spoilt them"""
    ctbade_tune.drop(options.run_dir, options.numbers)
    print(ctbade_tune.load(options.run_dir).summary())


def enqueue(options: Namespace) -> None:
    """have a study try these values next, also while it runs"""
    space, params = ctbade_tune.load(options.run_dir).space, {}
    for word in options.values:
        name, has_value, text = word.partition("=")
        if not has_value or name in params:
            raise ValueError(f"{word!r} must be NAME=VALUE, and each name may be given once")
        params[name] = _typed_value(text, getattr(space.get(name), "values", ()))
    ctbade_tune.enqueue(options.run_dir, params)
    print(f"The study tries {params} next, as soon as it runs and its budget allows.")


def _typed_value(text: str, choices: Sequence[Any]) -> Any:
    """Return the choice that the text spells, or else the value that it is in JSON, or the text."""
    for fold in str, str.casefold:
        for choice in choices:
            if fold(str(choice)) == fold(text):
                return choice
    for parse in json.loads, float:
        with suppress(ValueError):
            return parse(text)
    return text


def ui(options: Namespace) -> None:
    """start MLflow on this machine only, on the store that holds the study"""
    from ctbade_tune.core.checks import check_between
    from ctbade_tune.study.storage.state import read_state
    from ctbade_tune.study.tracking import ui_app
    from ctbade_tune.study.tracking.destination import is_server, run_page, trials_page
    from ctbade_tune.study.tracking.sync import parent_of, store_of

    experiment, parent = parent_of(options.run_dir)
    (uri, destination), state = store_of(options.run_dir), read_state(options.run_dir)
    server = destination.uri if is_server(uri) else f"http://127.0.0.1:{options.port}"
    trials = trials_page(server, experiment, state.header["id"], state.goal.first == "minimize")
    pages = f"Open {trials}\nThe study's summary and files: {run_page(server, experiment, parent)}"
    if is_server(uri):
        print(f"The study is on a tracking server.\n{pages}")
        return
    check_between("--port", options.port, 1, 65535)
    with socket.socket() as probe:
        if probe.connect_ex(("127.0.0.1", options.port)) == 0:
            raise ValueError(f"port {options.port} is in use; choose another with --port")
    if state.tracking and state.tracking["uri"] != destination.uri:
        print(f"The study was logged to {state.tracking['uri']}, and is in {destination.uri}.")
    print("Starting MLflow. Ctrl-C ends it.", flush=True)
    subprocess.Popen([sys.executable, "-m", ui_app.__name__, str(options.port), pages])
    # In the environment, because a command line with credentials is visible to all users.
    env = {"MLFLOW_SERVER_ENABLE_JOB_EXECUTION": "false", **os.environ}
    env["MLFLOW_BACKEND_STORE_URI"] = uri
    serve = ["server", "--host", "127.0.0.1", "--port", str(options.port), "--workers", "1"]
    if ui_app.is_registered():  # else the plain server will do
        serve += ["--app-name", ui_app.NAME]
    os.execve(sys.executable, [sys.executable, "-m", "mlflow", *serve], env)


def sync(options: Namespace) -> int:
    """write to MLflow whatever it lacks of a study"""
    from ctbade_tune.study.tracking import sync as backlog
    from ctbade_tune.study.tracking.destination import how_to_open
    from ctbade_tune.study.tracking.text import some_of

    experiment, losses = backlog.sync(options.run_dir)
    print(how_to_open(backlog.store_of(options.run_dir)[1].uri, experiment))
    if losses:
        names = some_of([name for loss in losses for name in loss.what])
        print(f"ctbade-tune: MLflow did not take {names} ({losses[0].reason})", file=sys.stderr)
    return 1 if losses else 0


def smoke(options: Namespace) -> int:
    """check the search on the paper's 30 test functions"""
    from ctbade_tune.cli.smoke import faults, run_checks

    checks = []
    for check in run_checks(options.strategy, options.seed):
        checks.append(check)
        print(check, flush=True)
    found = faults(checks)
    print("FAILED: " + "; ".join(found) if found else "OK: the search works")
    return 1 if found else 0


def add_commands(commands: Any) -> None:
    parser = _on_run_dir(commands, show)
    parser.add_argument(
        "--best", type=int, metavar="N", help="only the N best trials, or the whole front"
    )
    parser.add_argument("others", nargs="*", metavar="OTHER", help="run folders to compare it with")
    parser.add_argument("--sort", metavar="COLUMN", help="such as value, duration or a parameter")
    parser = _on_run_dir(commands, report)
    parser.add_argument("--out", type=Path, metavar="FILE", help="default: in RUN_DIR")
    parser = _on_run_dir(commands, drop)
    parser.add_argument("numbers", type=int, nargs="+", metavar="NUMBER")
    parser = _on_run_dir(commands, enqueue)
    left_out = "the search fills in the parameters that are left out"
    parser.add_argument("values", nargs="+", metavar="NAME=VALUE", help=left_out)
    parser = _on_run_dir(commands, ui)
    parser.add_argument("--port", type=int, default=5000, help="default: 5000")
    _on_run_dir(commands, sync)
    parser = command(commands, smoke)
    parser.add_argument("--strategy", default="ctbade", help="default: ctbade")
    parser.add_argument("--seed", type=int, default=0)

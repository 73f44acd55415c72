"""This module runs one trial of a script: it sets up the environment and interprets the exit."""

from __future__ import annotations

import os
import shlex
import signal
import tempfile
import time
import uuid
from collections import defaultdict
from collections.abc import Mapping
from contextlib import ExitStack, closing
from pathlib import Path

from ctbade_tune.core.records import LIVE_LOG
from ctbade_tune.errors import TrialFailed
from ctbade_tune.scripts.mlflow_inbox import MlflowInbox, epoch_among
from ctbade_tune.scripts.output import Line, Lines, Log
from ctbade_tune.scripts.process import run_command
from ctbade_tune.scripts.reports import Reports
from ctbade_tune.study.executors.devices import as_own_job
from ctbade_tune.study.trial import Trial, TrialRequest

_WRONG_COMMAND = (2, 126, 127)  # by the convention of argparse and of shells
_SECONDS_FOR_DRIVER_TO_FOLLOW = 2.0


def run_script(
    line: list[str],
    folder: Path,
    wanted: Mapping[str, str | None],
    trial: Trial,
    request: TrialRequest,
) -> dict[str, float]:
    """Run the command, and return the last value of each wanted score that it showed.

    It raises `TrialFailed` if the script fails, or if an objective is not among those scores.
    """
    reports, streams = Reports(wanted, trial, request.max_epochs), defaultdict[str, Lines](Lines)
    with ExitStack() as stack:
        log = stack.enter_context(closing(Log(trial.directory / LIVE_LOG)))
        log.write([Line(f"$ {shlex.join(line)}")])

        def on_output(stream: str, piece: bytes) -> None:
            log.write(lines := list(streams[stream].add(piece)))
            for output_line in lines:
                reports.hear_line(stream, output_line)

        def on_metrics(metrics: dict[str, float]) -> None:
            reports.hear("mlflow", reports.reader.among(metrics), epoch_among(metrics))

        env, others = _environment(trial), {}
        # With our tracking off, a store that the user has named stays the script's.
        if (run := request.mlflow_run) or "MLFLOW_TRACKING_URI" not in env:
            outbox = run.outbox if run else Path(stack.enter_context(tempfile.TemporaryDirectory()))
            inbox = MlflowInbox(run.run_id if run else uuid.uuid4().hex, outbox, on_metrics)
            others[stack.enter_context(inbox.socket)] = inbox.serve_one
            env = _redirect_mlflow(inbox.uri, run.uri if run else None, env)
        status = run_command(line, env, folder if folder.is_dir() else None, on_output, others)
    if status:
        raise _failure(status, log.last_lines)
    reports.finish()
    if lacking := [n for n in request.objectives or list(wanted)[:1] if n not in reports.latest]:
        seen = ", ".join(reports.reader.seen) or "none"
        raise TrialFailed(
            f"The script's output ended so:\n{log.last_lines}\nIt showed no {lacking[0]!r}. The "
            f"names that it did show: {seen}. Use one as the metric, or give a pattern (--pattern)",
            misuse=True,
        )
    return reports.latest


def _environment(trial: Trial) -> dict[str, str]:
    ours = {"DIRECTORY": trial.directory, "NUMBER": trial.number, "SEED": trial.seed}
    env = {"PYTHONUNBUFFERED": "1", "PYTHONIOENCODING": "utf-8", **as_own_job(os.environ)}
    return env | {f"CTBADE_TRIAL_{name}": str(value) for name, value in ours.items()}


def _redirect_mlflow(inbox: str, store: str | None, env: dict[str, str]) -> dict[str, str]:
    """Return `env`, changed so that MLflow logs to the inbox and bypasses any proxy."""
    env = {name: value for name, value in env.items() if name != "MLFLOW_RUN_ID"}
    if store:  # registered models are still the real store's
        env.setdefault("MLFLOW_REGISTRY_URI", store)
    direct = ",".join(filter(None, [env.get("no_proxy") or env.get("NO_PROXY"), "127.0.0.1"]))
    quiet = {"MLFLOW_SUPPRESS_PRINTING_URL_TO_STDOUT": "true"}
    return env | quiet | {"MLFLOW_TRACKING_URI": inbox, "no_proxy": direct, "NO_PROXY": direct}


def _failure(status: int, last_lines: str) -> TrialFailed:
    """Return the error for a script that exited with this status."""
    if -status in (signal.SIGTERM, signal.SIGINT) or status == 128 + signal.SIGTERM:
        # When a cluster job ends, every process is signalled. Wait for the driver to be stopped
        # too, so that the trial counts as interrupted and not as failed.
        time.sleep(_SECONDS_FOR_DRIVER_TO_FOLLOW)
    how = f"exit status {status}"
    if status < 0:
        how = f"signal {-status} ({signal.strsignal(-status)})"
        if -status == signal.SIGKILL:
            how += ", most likely for running out of memory"
    return TrialFailed(
        f"the script ended with {how}, after:\n{last_lines}", status in _WRONG_COMMAND
    )

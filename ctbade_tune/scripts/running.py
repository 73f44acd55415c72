"""This module runs one trial of a script, listens to it, and interprets its exit."""

from __future__ import annotations

import shlex
import signal
import time
from collections import defaultdict
from collections.abc import Mapping, Sequence
from contextlib import ExitStack, closing
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ctbade_tune.core.records import LIVE_LOG
from ctbade_tune.errors import TrialFailed
from ctbade_tune.scripts import environment
from ctbade_tune.scripts.listener import Listener
from ctbade_tune.scripts.mlflow_inbox import MlflowInbox
from ctbade_tune.scripts.output import Line, Lines, Log
from ctbade_tune.scripts.process import run_command
from ctbade_tune.scripts.reading.formats import event_class
from ctbade_tune.scripts.reading.logs import Logs
from ctbade_tune.scripts.reading.reports import Reports
from ctbade_tune.scripts.reading.scores import Wanted
from ctbade_tune.scripts.reading.text import names_in
from ctbade_tune.scripts.startup._ctbade_hooks.arguments import rewritten
from ctbade_tune.study.trial import Trial

_WRONG_COMMAND = (2, 126, 127)  # by the convention of argparse and of shells
_SECONDS_FOR_DRIVER_TO_FOLLOW = 2.0
_WITHOUT_HOOKS = (
    "Only its output and the files in {trial.directory} could be read, and its arguments went as "
    "text. For more, run it with Python, without -I or -S and without replacing PYTHONPATH."
)


@dataclass(frozen=True)
class ScriptRun:
    """This is what one trial runs and looks for.

    `config` holds the parameters, nested as for W&B. `earlier` is the study's stored reading.
    """

    line: list[str]
    folder: Path
    wanted: Sequence[Wanted]
    config: Mapping[str, Any]
    length: int | None
    earlier: Mapping[str, Any]
    passes_parameters: bool


def run_script(run: ScriptRun, trial: Trial) -> dict[str, float]:
    """Run the command, and return the value of each wanted score that it showed.

    It raises `TrialFailed` if the script fails, or if an objective is not among those scores.
    """
    reports = Reports(run.wanted, trial, run.length, run.earlier)
    logs = Logs(reports, trial.directory)
    with closing(Log(trial.directory / LIVE_LOG)) as log, closing(Listener(reports, logs)) as heard:
        log.write([Line(f"$ {shlex.join(run.line)}")])
        if status := _listen(run, trial, log, heard, reports, logs):
            is_unfit = status == 2 and not heard.has_started
            raise _failure(status, log.last_lines + (f"\n{_WITHOUT_HOOKS}" if is_unfit else ""))
        if (line := rewritten(run.line, trial.params, heard.options)) != run.line:
            log.write([Line(f"$ {shlex.join(line)}  # as its parser was given it")])
        if not run.passes_parameters and heard.has_started and heard.overridden is None:
            raise TrialFailed(
                "the command passes no parameter, and the script never called wandb.init, so all "
                "trials would be alike; add `- ${args}` to the sweep file's `command`",
                misuse=True,
            )
        logs.finish()
        understood = reports.finish()
        for name in trial._request.objectives or [run.wanted[0].text]:
            if name not in understood:
                hints = [] if heard.has_started else [_WITHOUT_HOOKS]
                if logs.has_events and event_class() is None:
                    hints.append("To read its event files, pip install tensorboardX.")
                raise _no_score(name, reports, log, hints)
    trial._reading = reports.reading(understood[run.wanted[0].text], heard.overridden) | {
        "options": heard.options
    }
    return {name: own.score.value for name, own in understood.items()}


def _listen(
    run: ScriptRun, trial: Trial, log: Log, listener: Listener, reports: Reports, logs: Logs
) -> int:
    """Run the command, pass all that it prints and logs to `reports`, and return its status."""
    streams = defaultdict[str, Lines](Lines)

    def on_output(stream: str, piece: bytes) -> None:
        log.write(lines := list(streams[stream].add(piece)))
        for line in lines:
            reports.hear_line(stream, line)

    def on_tick(process: int) -> None:
        listener.serve()
        logs.tick(process)

    with ExitStack() as stack:
        env = environment.trial_environment(trial, listener.address)
        config = environment.write_wandb_config(trial.directory, run.config)
        stack.callback(config.unlink, missing_ok=True)
        env[environment.WANDB_VARIABLE] = str(config)
        others: dict[Any, Any] = {listener.selector: listener.serve}
        # With our tracking off, a store that the user has named stays the script's.
        if (target := trial._request.mlflow_run) or "MLFLOW_TRACKING_URI" not in env:
            inbox = MlflowInbox(target, lambda record: reports.hear_record(record, "mlflow"))
            others[stack.enter_context(closing(inbox)).socket] = inbox.serve_one
            env = environment.with_mlflow_inbox(env, inbox.uri, target.uri if target else None)
        line, folder = environment.keeping_hooks(run.line), run.folder
        status = run_command(
            line, env, folder if folder.is_dir() else None, on_output, others, on_tick
        )
        listener.serve()
    return status


def _no_score(name: str, reports: Reports, log: Log, hints: list[str]) -> TrialFailed:
    """Return the error for a script that never showed this metric, with the names that it did."""
    for text in reversed(log.ending()):
        for other in () if text.startswith("$ ") else names_in(text[:5000]):
            reports.evidence.note_name(other)
    seen = ", ".join(reports.evidence.names) or "none"
    cure = "Use one as the metric, or give a pattern (--pattern)."
    if source := reports.source_of(name):
        cure = f"Only the source {source!r} was read for it. {cure}"
    return TrialFailed(
        f"The script's output ended so:\n{log.last_lines}\nIt showed no {name!r}. The names that "
        f"it did show: {seen}. {' '.join([cure, *hints])}",
        misuse=True,
    )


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

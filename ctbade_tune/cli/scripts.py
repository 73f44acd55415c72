"""The `run` command tunes any training script."""

from __future__ import annotations

import logging
import math
from argparse import Namespace
from contextlib import ExitStack
from typing import TYPE_CHECKING, Any

import ctbade_tune
from ctbade_tune.cli.studies import command

if TYPE_CHECKING:
    from ctbade_tune import Result

_DEFAULT_TRIALS, _MOST_COMMANDS = 30, 10

_log = logging.getLogger("ctbade_tune")


def run(options: Namespace) -> None:
    """tune a training script as it is, from a Weights & Biases sweep file"""
    from ctbade_tune.core.checks import missing_extra
    from ctbade_tune.core.direction import SIGNS
    from ctbade_tune.errors import StudyError

    script = ctbade_tune.Script.from_sweep(options.sweep, options.script, pattern=options.pattern)
    sweep, script.max_epochs = script._sweep, options.epochs or script.max_epochs
    sweep.knows_length |= options.epochs is not None
    if sweep.wants_stopping and not script.max_epochs:
        _log.warning("early_terminate stops nothing until --epochs gives a training's length")
    has_budget = options.timeout or options.total_epochs or options.patience
    trials = sweep.trials if options.trials is None else options.trials

    def has_reached_target(result: Result) -> bool:
        return SIGNS[result.goal.first] * (result.best_value - (sweep.target or 0)) <= 0

    with ExitStack() as stack:
        client = None
        if options.dask:
            try:
                from distributed import Client
            except ImportError as error:
                raise missing_extra("dask", "--dask") from error
            client = stack.enter_context(Client(options.dask))
        result = ctbade_tune.tune(
            script,
            n_trials=_DEFAULT_TRIALS if trials is None and not has_budget else trials,
            total_epochs=options.total_epochs,
            timeout=options.timeout,
            limits=sweep.limits or {},
            seed=options.seed,
            learn_from=options.learn_from,
            callback=None if sweep.target is None else has_reached_target,
            run_dir=options.out,
            retry_failed=options.retry_failed,
            resume_trials=options.resume_trials,
            n_workers=options.workers,
            trial_timeout=options.trial_timeout,
            client=client,
            tracking=not options.no_tracking,
            shared=options.shared,
            change_space=options.change_space,
            confirm=options.confirm,
            patience=options.patience,
        )
    print(f"Report: {result.report(result.run_dir / 'report.html')}")
    print(f"Logs: {result.run_dir / 'logs'}")
    if not result.pareto_trials:
        raise StudyError(f"no trial is complete and within the limits: {result.summary()}")
    confirmed = not math.isnan(expected := result.confirmed_value)
    for trial in [result.recommended_trial] if confirmed else result.pareto_trials[:_MOST_COMMANDS]:
        scores = {name: trial.metrics.get(name, trial.value) for name in sweep.metrics}
        about = ", ".join(f"{name} {value:.6g}" for name, value in scores.items())
        about += f" in the search, {expected:.6g} expected on a fresh seed" if confirmed else ""
        print(f"To train trial {trial.number} ({about}) again:")
        print(script.command_for(result, trial.number))


def add_commands(commands: Any) -> None:
    parser = command(commands, run)
    parser.usage = "%(prog)s SWEEP --out DIR [options] [-- python train.py ...]"
    parser.epilog = "What follows -- is the command. Without it, the file says what to run."
    add = parser.add_argument
    add("sweep", metavar="SWEEP", help="a YAML file with `metric` and `parameters`")
    add("--out", required=True, metavar="DIR", help="the run folder; the same one again resumes")
    add("--trials", type=int, metavar="N", help=f"default: its run_cap, or {_DEFAULT_TRIALS}")
    add(
        "--epochs",
        type=int,
        metavar="N",
        help="that the script trains for; turns early stopping on",
    )
    add("--total-epochs", type=int, metavar="N", help="a budget for the whole study")
    add("--timeout", type=float, metavar="SECONDS", help="start no trial after this")
    add("--trial-timeout", type=float, metavar="SECONDS", help="kill a trial after this")
    add("--pattern", metavar="REGEX", help="finds the score in a line, as in 'Accuracy (\\S+)'")
    add("--seed", type=int)
    earlier = "an earlier run folder, or a CSV file of trials, to guide the search; repeatable"
    add("--learn-from", action="append", metavar="SOURCE", help=earlier)
    add("--workers", type=int, metavar="N", help="trials at once, each with a GPU if there are any")
    add("--dask", metavar="ADDRESS", help="run the trials on this scheduler's cluster")
    add("--retry-failed", action="store_true", help="run the failed trials again")
    add("--resume-trials", action="store_true", help="an interrupted trial keeps its folder")
    add("--shared", action="store_true", help="let other processes run this study at once")
    add("--change-space", action="store_true", help="resume although the parameters have changed")
    add("--confirm", type=int, metavar="N", help="then train the best three on N fresh seeds")
    add("--patience", type=int, metavar="N", help="end after N trials without a better value")
    add("--no-tracking", action="store_true", help="leave MLflow out")

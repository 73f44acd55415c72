"""`Script` turns a command into a training function."""

from __future__ import annotations

import copy
import hashlib
import json
import logging
import os
import shlex
import shutil
import sys
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any, Self

from ctbade_tune.core.checks import check_among
from ctbade_tune.core.direction import Directions
from ctbade_tune.core.parameters import Params
from ctbade_tune.errors import StudyError
from ctbade_tune.files import write_text
from ctbade_tune.results.result import Result
from ctbade_tune.scripts import compat
from ctbade_tune.scripts.command import Command, TrialFields, check_command
from ctbade_tune.scripts.environment import WANDB_VARIABLE, write_wandb_config
from ctbade_tune.scripts.reading.scores import SUMMARIES, Wanted, check_source, compiled
from ctbade_tune.scripts.running import ScriptRun, run_script
from ctbade_tune.scripts.startup._ctbade_hooks.arguments import rewritten
from ctbade_tune.scripts.sweep import Sweep, read_sweep
from ctbade_tune.search.base import training_seed
from ctbade_tune.study.storage.state import read_state
from ctbade_tune.study.trainer.options import Parameters, StudyOptions
from ctbade_tune.study.trainer.protocol import Train, Trainer
from ctbade_tune.study.trial import Trial

_CODE = (".py", ".sh", ".yaml", ".yml", ".json", ".toml", ".R", ".jl")

_log = logging.getLogger("ctbade_tune")


class Script(Trainer):
    """This training function runs a command, and reads the scores that it logs or prints.

    Args:
        command: the program and its arguments, as a list. Each parameter is appended as
            `--name=value`, unless a word holds `{name}`. `{trial.directory}`, `{trial.seed}` and
            `{trial.number}` are filled in too.
        metric: the name under which the script prints or logs its score. With several objectives,
            the study's `direction` names them.
        pattern: a regular expression with one group, for a score that is printed in another way.
        summary: which report is the trial's value: "last" (the default), "max" or "min".
        source: the only place to read the score from: "wandb", "mlflow", "tensorboard", "csv",
            "jsonl", "lightning", "output", "stdout", "stderr", or the name of a log file.

    Examples:
        >>> import sys
        >>> from ctbade_tune import Int, tune
        >>> train = Script([sys.executable, "-c", "print('loss:', abs({x} - 2))"], metric="loss")
        >>> tune(train, {"x": Int(0, 4)}, n_trials=5, tracking=False).best_params
        {'x': 2}
    """

    is_built_in, has_preparation, fingerprint = False, False, None
    space: Parameters | None = None
    direction: Directions | None = None
    max_epochs: int | None = None
    prior: Params | None = None

    def __init__(
        self,
        command: Sequence[str | os.PathLike[str]],
        metric: str | None = None,
        *,
        pattern: str | None = None,
        summary: str | None = None,
        source: str | None = None,
    ) -> None:
        if sys.platform == "win32":
            raise ValueError("tuning a script needs Linux or macOS; on Windows use WSL")
        if isinstance(command, str) or not command:
            raise TypeError(
                f"command={command!r} must be a list of words, such as ['python', 'train.py']; no "
                "shell splits it"
            )
        if pattern is not None:
            compiled(pattern)
        if summary is not None:
            check_among("summary", summary, SUMMARIES)
        if source is not None:
            check_source(source)
        self._command, self._folder = Command(list(map(str, command))), Path.cwd()
        self._metric, self._pattern, self._sweep = metric, pattern, Sweep()
        self._summary, self._source = summary, source
        self._first_reading: Mapping[str, Any] = {}

    @classmethod
    def from_sweep(
        cls,
        path: str | os.PathLike[str],
        command: Sequence[str | os.PathLike[str]] | None = None,
        *,
        pattern: str | None = None,
    ) -> Self:
        """Return the script that a Weights & Biases sweep file describes.

        It carries the file's `space`, `direction`, `prior` and `max_epochs`, which `tune` then
        uses. A `command` takes the place of the file's own.
        """
        sweep = read_sweep(Path(path).expanduser(), needs_command=not command)
        script = cls(command or sweep.command or [], next(iter(sweep.metrics)), pattern=pattern)
        script._command = Command(script._command.words, sweep.program, sweep.nested, sweep.appends)
        script.space, script.direction, script.prior = sweep.space, sweep.direction, sweep.prior
        script.max_epochs, script._sweep = sweep.max_epochs, sweep
        for note in sweep.notes:
            _log.warning("%s: %s", path, note)
        return script

    def for_study(self, options: StudyOptions) -> tuple[Trainer, Parameters | None]:
        serving = copy.copy(self)
        serving.space = self.space if options.space is None else options.space
        direction = options.direction or self.direction
        if isinstance(direction, Mapping):
            if self._metric not in (None, first := next(iter(direction), None)):
                raise ValueError(f"metric={self._metric!r} must be the first objective, {first!r}")
        elif not (self._metric or self._pattern):
            raise ValueError("a Script needs metric=, the name of the score that it prints or logs")
        check_command(self._command.words, serving.space or (), self._command.program)
        program, *rest = self._command.filled((), {}, TrialFields("", 0, 0))
        if options.client is None and "{" not in program:  # a cluster has programs of its own
            if not shutil.which(str(self._folder / program) if os.sep in program else program):
                cure = f"begin the command with python {program}" if program[-3:] == ".py" else ""
                raise ValueError(f"cannot run {program!r}; {cure or 'check its name and the PATH'}")
            if rest and rest[0].endswith(".py") and not (self._folder / rest[0]).exists():
                raise ValueError(f"there is no {rest[0]} in {self._folder}; give its path")
        run_dir = Path(options.run_dir).expanduser() if options.run_dir else None
        if run_dir and (state := compat.earlier_study(run_dir)):
            if serving.space is self._sweep.space:
                serving.space = compat.space_it_began_with(state, self._sweep)
            if (
                state.max_epochs == self._sweep.horizon
                and self.max_epochs == self._sweep.max_epochs
            ):
                serving.max_epochs = state.max_epochs or self.max_epochs
            wanted = self._wanted([*state.goal.objectives] or [self._metric or "score"])[0]
            serving._first_reading = compat.reading_it_began_with(state, run_dir, wanted)
        return serving, serving.space

    def _wanted(self, names: Sequence[str]) -> list[Wanted]:
        """Return what to look for under each name. The constructor's keywords are of the first."""
        first, *rest = (
            self._sweep.metrics.get(name, Wanted(name)) for name in dict.fromkeys(names)
        )
        own = {"pattern": self._pattern, "summary": self._summary, "source": self._source}
        return [replace(first, **{key: value for key, value in own.items() if value}), *rest]

    @property
    def code(self) -> dict[str, str]:
        """This holds digests of the command, the metric and the code files that the command names.

        A resume compares them, to tell whether any was edited.
        """
        words = [self._command.program or "", *self._command.words]
        pieces = {"the command": repr(words).encode()}
        metrics = self._sweep.metrics
        asked = [self._metric, self._pattern, {name: own.pattern for name, own in metrics.items()}]
        choices = [
            (self._summary, self._source),
            *((m.summary, m.source) for m in metrics.values()),
        ]
        pieces["the metric"] = repr(asked + [pair for pair in choices if any(pair)]).encode()
        for name in (word.rpartition("=")[2] for word in words):
            with suppress(OSError, ValueError):
                if name.endswith(_CODE):
                    pieces[name] = (self._folder / name).read_bytes()
        return {f"- {name}": hashlib.sha256(data).hexdigest()[:12] for name, data in pieces.items()}

    @property
    def training_function(self) -> Train:
        return self

    def __call__(self, params: Mapping[str, Any], trial: Trial) -> Any:
        request = trial._request
        fields = TrialFields(str(trial.directory), trial.number, trial.seed)
        names = [*(request.objectives or [self._metric or "score"]), *request.limits]
        is_horizon = request.max_epochs == self._sweep.horizon and not self._sweep.knows_length
        run = ScriptRun(
            self._line(params, fields),
            self._folder,
            self._wanted(names),
            self._command.nested_values(params),
            None if is_horizon else request.max_epochs,
            request.reading or self._first_reading,
            self._command.appends,
        )
        scores = run_script(run, trial)
        if request.objectives:
            return scores
        trial.log({name: value for name, value in scores.items() if name in request.limits})
        return scores[names[0]]

    def command_for(self, result: Result, number: int | None = None) -> str:
        """Return the shell command that trains the best trial again, or trial `number` if given.

        Its `{trial.directory}` is a new folder within the run folder.

        Raises:
            ValueError: the study has no finished trial with that number.
        """
        trials = {trial.number: trial for trial in result.trials}
        if number is not None and number not in trials:
            span = (
                f"they run from {min(trials)} to {max(trials)}" if trials else "there is none yet"
            )
            raise ValueError(f"number={number!r} is not that of a finished trial; {span}")
        trial = result.best_trial if number is None else trials[number]
        folder = result.run_dir / "again" / f"{trial.number:04d}"
        if any("{trial.directory}" in word for word in self._command.words):
            folder.mkdir(parents=True, exist_ok=True)
        serving = copy.copy(self)
        serving.space = result.space
        fields = TrialFields(str(folder), trial.number, training_seed(result.seed, trial.number))
        reading: Mapping[str, Any] = {}
        with suppress(StudyError):
            reading = read_state(result.run_dir).reading
        line = rewritten(
            serving._line(trial.params, fields), trial.params, reading.get("options", {})
        )
        if reading.get("uses_wandb"):
            config = write_wandb_config(folder, self._command.nested_values(trial.params))
            line = ["env", f"{WANDB_VARIABLE}={config}", *line]
        return shlex.join(line)

    def _line(self, params: Mapping[str, Any], fields: TrialFields) -> list[str]:
        if self._command.needs_json_file:
            content = json.dumps(self._command.nested_values(params))
            write_text(Path(self._command.json_file(fields)), content)
        return self._command.filled(self.space or params, params, fields)

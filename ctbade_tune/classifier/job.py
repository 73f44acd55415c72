"""`tune_classifier`: the whole job, from images to a model, its figures and a report."""

from __future__ import annotations

import json
import logging
import os
import sys
from collections.abc import Mapping
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any

from ctbade_tune.classifier.assessment import assess, sensitivity_wish
from ctbade_tune.classifier.cases import class_samples
from ctbade_tune.classifier.retraining import Retrainings
from ctbade_tune.classifier.selection import Choices, select
from ctbade_tune.core.checks import check_among, check_whole
from ctbade_tune.core.direction import Directions
from ctbade_tune.core.parameters import Params, is_number
from ctbade_tune.errors import StudyError
from ctbade_tune.files import write_text
from ctbade_tune.results.report.classifier_page import classifier_summary, write_classifier_page
from ctbade_tune.results.result import Result
from ctbade_tune.study.executors.choose import Workers
from ctbade_tune.study.options.initial import listed
from ctbade_tune.study.trainer.outline import Outline, Parameters
from ctbade_tune.study.trainer.protocol import Attachment, Train, Trainer
from ctbade_tune.study.trial import Trial
from ctbade_tune.study.tune import tune
from ctbade_tune.vision.data.audit import audit_images
from ctbade_tune.vision.models.model import Classifier
from ctbade_tune.vision.training.trainer import ImageTrainer

_KEPT_TRIALS = 20  # with their networks, for the ensemble to be picked from

_log = logging.getLogger("ctbade_tune")


@dataclass(frozen=True, repr=False)
class ClassifierResult:
    """The `study`, the final `model`, its `metrics` as in metrics.json, and the `report`'s path."""

    study: Result
    model: Classifier
    metrics: dict[str, Any]
    report: Path

    def __repr__(self) -> str:
        return f"{classifier_summary(self.metrics)}\nReport: {self.report}"


def tune_classifier(
    trainer: ImageTrainer,
    run_dir: str | os.PathLike[str],
    *,
    positive: str | None = None,
    sensitivity: float | None = None,
    finalists: int | None = None,
    ensemble: bool = True,
    refit: bool | None = None,
    **study: Any,
) -> ClassifierResult:
    """Audit the data, search, make a model of the best trials, and score the test split once.

    `run_dir` gets model/, metrics.json and report.html. The same call again resumes.

    Args:
        positive: the class that sensitivity, specificity, F1 and the threshold refer to.
            Without one they are means over the classes.
        sensitivity: set the threshold to find this share of the positives, such as 0.95.
        finalists: retrain so many of the best trials, each on two fresh seeds, and average those.
            By default three to five trials are picked for how well they go together.
        ensemble: False keeps one training, of the best configuration.
        refit: train the final networks once more, on the validation images too. That is the
            default, except with `finalists`, `sensitivity` or the trainer's `folds`.
        study: keywords of `tune`, a budget among them. The whole model obeys `limits` on
            "parameters" and "latency_ms".
    """
    if not isinstance(trainer, ImageTrainer):
        raise TypeError(f"trainer is {trainer!r}; give ImageTrainer(data)")
    check_whole("finalists", finalists)
    study["initial"] = listed(study.get("initial"))  # it is read twice
    outlined = {each.name: study[each.name] for each in fields(Outline) if each.name in study}
    joined = trainer.plan(Outline(run_dir=run_dir, **outlined), lengthen=True)
    trainer, study["space"] = trainer.serving(joined), joined.space
    classes = trainer.data.classes
    if positive is not None:
        check_among("positive class", positive, classes)
    index = None if positive is None else classes.index(positive)
    finalists = finalists or joined.finalists
    if refit is None:
        refit = finalists is None and sensitivity is None and len(trainer.splits.folds) == 1
    choices = Choices(finalists, ensemble, refit, index, _checked_sensitivity(sensitivity, index))
    # No trial_timeout: a refit is longer than the trial it repeats, and the model needs it.
    workers = Workers(study.get("n_workers"), None, study.get("client"), study.get("resources"))
    job = _Job(trainer, choices, workers, study.get("progress", True))
    if finalists is None:
        study.setdefault("keep_best", _KEPT_TRIALS)
    result = tune(job, run_dir=run_dir, **study)
    if not result.pareto_trials:
        cure = ". Run more trials, or change the limits; limits={} (inf in a flag) lifts them"
        raise StudyError(f"no trial gives a model: {result.summary()}{cure * bool(result.limits)}")
    return job.outcome


def _checked_sensitivity(sensitivity: float | None, positive: int | None) -> float | None:
    if sensitivity is None:
        return None
    if not (is_number(sensitivity) and 0 < sensitivity < 1):
        raise ValueError(f"sensitivity={sensitivity!r} must be above 0 and below 1, such as 0.95")
    if positive is None:
        raise ValueError(
            f"sensitivity={sensitivity} needs positive= (--positive), the class to find"
        )
    return float(sensitivity)


class _Job(Trainer):
    """The study's trainer, with a fuller ending: inside `tune`, under the run folder's lock."""

    is_built_in = has_preparation = True

    def __init__(
        self, trainer: ImageTrainer, choices: Choices, workers: Workers, progress: bool
    ) -> None:
        self._trainer, self._choices = trainer, choices
        self._workers, self._progress = workers, progress
        self._fingerprint = trainer.fingerprint

    def for_study(self, outline: Outline) -> tuple[Trainer, Parameters | None]:
        return self, outline.space

    @property
    def direction(self) -> Directions:
        return self._trainer.direction

    @property
    def max_epochs(self) -> int:
        return self._trainer.max_epochs

    @property
    def prior(self) -> Params:
        return self._trainer.prior

    @property
    def fingerprint(self) -> dict[str, Any]:
        return self._fingerprint

    @property
    def training_function(self) -> Train:
        return self

    def __getstate__(self) -> dict[str, Any]:
        """Workers only train, and a Dask client cannot travel."""
        return {"_trainer": self._trainer}

    def prepare(self, space: Parameters) -> None:
        self._say(self._trainer.data.summary())
        self._audit = audit_images(self._trainer.data, self._trainer.splits)
        self._say(str(self._audit))
        wish = sensitivity_wish(self._trainer.runner, self._choices)
        if wish and wish["positives"] < wish["positives_needed"]:
            _log.warning(
                "a threshold for sensitivity=%(value)g takes %(positives_needed)d independent "
                "positives among the validation images, and they have %(positives)d, so expect "
                "less; use folds=5 (--folds 5), or add images",
                wish,
            )
        self._trainer.prepare(space)

    def compute_shared_inputs(self) -> None:
        self._trainer.compute_shared_inputs()

    def __call__(self, params: Mapping[str, Any], trial: Trial) -> Any:
        return self._trainer(params, trial)

    def conclude(self, result: Result) -> Attachment:
        self._say("Making the final model, and an untuned one to compare it with")
        runner = self._trainer.runner
        store = Retrainings(runner, result, self._workers, self._say)
        selection = select(runner, result, self._choices, store)
        assessment = assess(runner, result, self._choices, selection, self._audit)
        metrics, folder = assessment.metrics, result.run_dir
        runner.export(selection.model, folder / "model")
        write_text(folder / "metrics.json", json.dumps(metrics, indent=1))
        samples = class_samples(runner.data, runner.splits.development)
        report = write_classifier_page(result, assessment, samples, folder / "report.html")
        self.outcome = ClassifierResult(result, selection.model, metrics, report)
        prefix = "synthetic_test" if metrics["synthetic"] else "test"
        levels = {prefix: metrics["test"], f"{prefix}_by_patient": metrics["test_by_patient"]}
        figures = {
            f"{level}_{name}": scores[name]
            for level, scores in levels.items()
            if scores
            for name in scores["intervals"]
        }
        return {name: name for name in ("model", "metrics.json", "report.html")}, figures

    def _say(self, line: str) -> None:
        if self._progress:
            print(line, file=sys.stderr, flush=True)

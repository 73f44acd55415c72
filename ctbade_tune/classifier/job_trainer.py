"""A job as its study's trainer: the audit before the search, and the model and report after it."""

from __future__ import annotations

import json
import logging
import sys
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ctbade_tune.classifier.assessment import assess, sensitivity_wish
from ctbade_tune.classifier.auto import portfolio
from ctbade_tune.classifier.cases import class_samples
from ctbade_tune.classifier.clock import Clock
from ctbade_tune.classifier.plan import Choices, Plan
from ctbade_tune.classifier.stored import Earlier, finished_blend, stored_metrics
from ctbade_tune.core.direction import Directions
from ctbade_tune.core.parameters import Params
from ctbade_tune.files import write_text
from ctbade_tune.results.report.classifier_page import (
    classifier_summary,
    describe_trial,
    write_classifier_page,
)
from ctbade_tune.results.result import Result
from ctbade_tune.study.trainer.options import Parameters, StudyOptions
from ctbade_tune.study.trainer.protocol import Attachment, Train, Trainer
from ctbade_tune.study.trial import Trial
from ctbade_tune.vision.data.audit import audit_images
from ctbade_tune.vision.models.loading import load_model
from ctbade_tune.vision.models.model import Classifier
from ctbade_tune.vision.training.trainer import ImageTrainer

_EARLY_MODELS = 5  # at most, over the time limit

_ENDLESS = sys.maxsize

_log = logging.getLogger("ctbade_tune")


@dataclass(frozen=True, repr=False)
class ClassifierResult:
    """What `tune_classifier` returns. Print it for the test figures.

    Attributes:
        study: the search.
        model: the final one, as in model/.
        metrics: as in metrics.json.
        report: the path of report.html.
    """

    study: Result
    model: Classifier
    metrics: dict[str, Any]
    report: Path

    def __repr__(self) -> str:
        return f"{classifier_summary(self.metrics)}\nReport: {self.report}"


class JobTrainer(Trainer):
    """The study's trainer, with a fuller ending: inside `tune`, under the run folder's lock."""

    is_built_in = has_preparation = True

    def __init__(
        self, trainer: ImageTrainer, choices: Choices, plan: Plan, clock: Clock, callback: Any
    ) -> None:
        self._trainer, self._choices, self._plan, self._clock = trainer, choices, plan, clock
        self._fingerprint, self._callback = trainer.fingerprint, callback
        self._early_model_due = 0.0

    def keywords(self, study: dict[str, Any], earlier: Earlier) -> dict[str, Any]:
        """For `tune`."""
        keywords = self._plan.keywords(study) | {"callback": self._after_trial}
        if (limit := self._clock.limit) is not None:
            keywords |= {"n_trials": study.get("n_trials") or _ENDLESS, "progress": False}
            if study.get("limits") or earlier.limits:  # no callback comes until a trial meets them
                last = earlier.seconds + max(self._clock.left, 1.0)
                keywords["timeout"] = min(study.get("timeout") or last, last)
            is_over = earlier.finished_within(limit) or not self._plan.has_time()
            if earlier.has_model and is_over:
                keywords["n_trials"] = len(earlier.result.trials)
        return keywords

    def _after_trial(self, result: Result) -> object:
        plan, clock, folder = self._plan, self._clock, result.run_dir
        plan.observe(result)
        if clock.limit is not None:
            clock.stage(describe_trial(result))
            is_due = clock.spent >= self._early_model_due and not stored_metrics(folder)
            if is_due and (model := plan.early_model(result)):
                model.save(folder / "model")
                self._early_model_due = clock.spent + clock.limit / _EARLY_MODELS
        answer = self._callback and self._callback(result)
        return answer if plan.has_time() else True

    def for_study(self, outline: StudyOptions) -> tuple[Trainer, Parameters | None]:
        return self, outline.space

    @property
    def direction(self) -> Directions:
        return self._trainer.direction

    @property
    def max_epochs(self) -> int:
        return self._trainer.max_epochs

    @property
    def prior(self) -> Params | None:
        is_default = self._trainer.prior == self._trainer.runner.defaults
        return None if is_default and self._plan.has_own_opening else self._trainer.prior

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
        self._clock.say(self._trainer.data.summary())
        self._audit = audit_images(self._trainer.data, self._trainer.splits)
        self._clock.say(str(self._audit))
        splits = self._trainer.splits
        wish = sensitivity_wish(self._trainer.runner, self._choices, splits.validation)
        if wish and wish["positives"] < wish["positives_needed"]:
            _log.warning(
                "a threshold for sensitivity=%(value)g takes %(positives_needed)d independent "
                "positives among the validation images, and they have %(positives)d, so expect "
                "less; %(cure)sadd images",
                wish | {"cure": "use folds=5 (--folds 5), or " * (len(splits.folds) == 1)},
            )
        self._trainer.prepare(space)

    def compute_shared_inputs(self) -> None:
        self._trainer.compute_shared_inputs()

    def __call__(self, params: Mapping[str, Any], trial: Trial) -> Any:
        return self._trainer(params, trial)

    def conclude(self, result: Result) -> Attachment:
        folder, clock = result.run_dir, self._clock
        if clock.limit is not None:
            # How far the portfolio helped is nothing that a user can act on.
            lines = result.summary().splitlines()
            clock.say("\n".join(each for each in lines if portfolio.NAME not in each))
        if metrics := finished_blend(result, self._choices, clock.limit):
            model = load_model(folder, device=self._trainer.runner.device)
            self.outcome = ClassifierResult(result, model, metrics, folder / "report.html")
        else:
            self.outcome = self._finish(result)
        metrics = self.outcome.metrics
        prefix = "synthetic_test" if metrics["synthetic"] else "test"
        levels = {prefix: metrics["test"], f"{prefix}_by_patient": metrics["test_by_patient"]}
        figures = {
            f"{level}_{name}": scores[name]
            for level, scores in levels.items()
            if scores
            for name in scores["intervals"]
        }
        return {name: name for name in ("model", "metrics.json", "report.html")}, figures

    def _finish(self, result: Result) -> ClassifierResult:
        runner, folder, selection = self._trainer.runner, result.run_dir, self._plan.select(result)
        if self._clock.limit is not None:
            self._clock.stage("Scoring the test split, and writing the report")
        assessment = assess(runner, result, self._choices, selection, self._audit)
        metrics = assessment.metrics
        metrics["search"]["time_limit"] = self._clock.limit
        runner.export(selection.model, folder / "model")
        samples = class_samples(runner.data, runner.splits.development)
        report = write_classifier_page(result, assessment, samples, folder / "report.html")
        # Last, since it marks the job as finished.
        write_text(folder / "metrics.json", json.dumps(metrics, indent=1))
        return ClassifierResult(result, selection.model, metrics, report)

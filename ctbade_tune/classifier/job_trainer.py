"""A job is its study's trainer. It audits before the search, and makes the model after it."""

from __future__ import annotations

import json
import logging
from collections.abc import Mapping
from dataclasses import asdict, dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

from ctbade_tune.classifier.assessment import FORMAT, assess, assessment_of, wanted_sensitivity
from ctbade_tune.classifier.cases import class_samples
from ctbade_tune.classifier.clock import Clock
from ctbade_tune.classifier.final_model import FinalModel, final_model
from ctbade_tune.classifier.next_steps import next_steps
from ctbade_tune.classifier.plan import Plan
from ctbade_tune.classifier.prediction_record import PREDICTIONS
from ctbade_tune.classifier.selection import Blend
from ctbade_tune.classifier.stored import finished_metrics, stored_metrics
from ctbade_tune.errors import StudyError
from ctbade_tune.files import replacing, write_text
from ctbade_tune.results.assessment import Assessment
from ctbade_tune.results.learning import summary_without_advice
from ctbade_tune.results.report.classifier_page import (
    classifier_summary,
    describe_trial,
    write_classifier_page,
)
from ctbade_tune.results.report.verdict import verdict_of
from ctbade_tune.results.result import Result
from ctbade_tune.study.tracking.standing import BEST_PARAMS, SUMMARY
from ctbade_tune.study.trainer.options import Parameters, StudyOptions
from ctbade_tune.study.trainer.protocol import Attachment, Supervisor, Train, Trainer
from ctbade_tune.study.trial import Trial
from ctbade_tune.vision.best_model import warn_of_failing_kinds
from ctbade_tune.vision.data.stacks import subset
from ctbade_tune.vision.data.subgroups import Subgroups
from ctbade_tune.vision.loading import load_with_backbones
from ctbade_tune.vision.models.model import Classifier
from ctbade_tune.vision.setup.joining import upgrade_trials
from ctbade_tune.vision.trainer import ImageTrainer

_EARLY_MODELS = 5  # At most so many are written over the time limit.
_ATTACHED = "model", "metrics.json", "report.html", PREDICTIONS, SUMMARY, BEST_PARAMS
_LACKS_NETWORKS = (
    "The model lacks networks whose weights an earlier call removed, since there was no time to "
    "train them again. Raise time_limit (--time-limit), or use a new run folder."
)

_log = logging.getLogger("ctbade_tune")


@dataclass(frozen=True, repr=False)
class ClassifierResult:
    """`tune_classifier` returns this. Print it for the test figures.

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
    """This trains and supervises the study, so that the job ends under the run folder's lock."""

    is_built_in = has_preparation = stops_early = True
    # The protocol has these as properties, which an instance could not set.
    direction: Any = None
    max_epochs: Any = None
    prior: Any = None
    fingerprint: Any = None

    def __init__(
        self, trainer: ImageTrainer, plan: Plan, clock: Clock, subgroups: Mapping[str, Subgroups]
    ) -> None:
        self._trainer, self._plan, self._clock, self._subgroups = trainer, plan, clock, subgroups
        self._runner, self._choices = plan.selector.runner, plan.selector.choices
        self._images = trainer.inputs.images
        for name in "direction", "max_epochs", "prior", "fingerprint", "stops_early":
            setattr(self, name, getattr(trainer, name))
        if self._runner.recipe.has_portfolio and trainer.prior == self._runner.defaults:
            self.prior = None  # The opening takes its place.
        self._is_open, self._is_over, self._early_model_due = False, False, 0.0

    def for_study(self, options: StudyOptions) -> tuple[Trainer, Parameters | None]:
        return self, options.space

    @property
    def supervisor(self) -> Supervisor:
        return self

    @property
    def training_function(self) -> Train:
        return self

    def __call__(self, params: Mapping[str, Any], trial: Trial) -> Any:
        return self._trainer(params, trial)

    def __getstate__(self) -> dict[str, Any]:
        """Send only the trainer to a worker, since a Dask client cannot travel."""
        return {"_trainer": self._trainer}

    def prepare(self, space: Parameters) -> None:
        runner, images, say = self._runner, self._images, self._clock.say
        if not images.was_shown:
            say(images.data.summary())
            say(str(images.audit))
        wanted = wanted_sensitivity(runner, self._choices, runner.splits.validation)
        if wanted and wanted["positives"] < wanted["positives_needed"]:
            cure = "use folds=5 (--folds 5), or " if len(runner.splits.folds) == 1 else ""
            _log.warning(
                "a threshold for sensitivity=%(value)g takes %(positives_needed)d independent "
                "positives among the validation images, and they have %(positives)d, so expect "
                "less; %(cure)sadd images",
                wanted | {"cure": cure},
            )
        self._trainer.prepare(space)
        say(self._plan.where)
        self._plan.budget.explain()

    def compute_shared_inputs(self) -> None:
        self._trainer.compute_shared_inputs()

    def observe(self, result: Result) -> None:
        if self._is_open:
            self._after_trial(result)
        else:
            self._on_opening(result)
        self._plan.observe(result)

    def _on_opening(self, result: Result) -> None:
        upgrade_trials(result.run_dir, self._runner)
        finished = finished_metrics(self._runner, result, self._choices)
        # What little time a finished job left unused is not for another trial.
        self._is_open, self._is_over = True, bool(self._clock.limit and self._had_as_long(finished))
        if not finished:  # To look at a finished job again costs none of its time.
            self._clock.record_in(result.run_dir)

    def _after_trial(self, result: Result) -> None:
        clock, folder = self._clock, result.run_dir
        clock.record_in(folder)
        self._plan.remove_surplus(result)
        if clock.limit is None or not result.pareto_trials:
            return
        clock.stage(describe_trial(result, self._runner.describe(result.latest_trial.params)))
        if clock.spent >= self._early_model_due and not stored_metrics(folder):
            selector = replace(self._plan.selector, choices=replace(self._choices, finalists=None))
            if blend := selector.tuned(result):
                final_model(selector, blend).model.save(folder / "model")
                self._early_model_due = clock.spent + clock.limit / _EARLY_MODELS

    def allows_another(self) -> bool:
        return not self._is_over and self._plan.budget.allows_another()

    def summary_of(self, result: Result) -> str:
        """Return the search's summary. The command cannot set a range, so it gets no advice."""
        return summary_without_advice(result) if self._trainer.typed else result.summary()

    def conclude(self, result: Result) -> Attachment:
        if self._clock.limit is not None:
            self._clock.say(self.summary_of(result))
        stored = finished_metrics(self._runner, result, self._choices)
        is_as_asked = bool(stored) and stored["search"]["choices"] == asdict(self._choices)
        is_older = bool(stored) and stored["format"] < FORMAT
        if stored and (not is_as_asked or (is_older and self._subgroups)):
            replaced = "%s is replaced, though no trial is new: the call asks for another model"
            _log.warning(replaced, result.run_dir / "model")
        is_done = is_as_asked and self._had_as_long(stored)
        if is_done and self._subgroups.keys() <= stored["subgroups"].keys():
            self.outcome = self._as_stored(result, stored)
        else:
            self.outcome = self._finish(result, may_train=not is_done)
        metrics = self.outcome.metrics
        prefix = "synthetic_test" if metrics["synthetic"] else "test"
        levels = {prefix: metrics["test"], f"{prefix}_by_patient": metrics["test_by_patient"]}
        figures = {
            f"{level}_{name}": scores[name]
            for level, scores in levels.items()
            if scores
            for name in scores["intervals"]
        }
        return {name: name for name in _ATTACHED if (result.run_dir / name).exists()}, figures

    def _had_as_long(self, finished: dict[str, Any]) -> bool:
        """Return whether the job already finished under this time limit, or a longer one."""
        earlier = finished["search"]["time_limit"] or 0 if finished else -1
        return bool((self._clock.limit or 0) <= earlier)

    def _as_stored(self, result: Result, metrics: dict[str, Any]) -> ClassifierResult:
        runner, report = self._runner, result.run_dir / "report.html"
        model = load_with_backbones(result.run_dir / "model", runner.backbones, runner.device_name)
        if not report.exists():
            audit = asdict(self._images.audit)
            predictions = model.calibrated(subset(runner.data.images, runner.splits.test))
            shown = assessment_of(runner, model, metrics | {"audit": audit}, predictions)
            self._write_report(result, shown, report)
        return ClassifierResult(result, model, metrics, report)

    def _finish(self, result: Result, may_train: bool) -> ClassifierResult:
        runner, clock, folder = self._runner, self._clock, result.run_dir
        clock.record_in(folder)
        warnings = warn_of_failing_kinds(runner, result)
        if may_train:
            self._plan.train_the_rest(result)
        clock.stage("Blending the best trials, scoring the test split, and writing the report")
        if not (blend := self._plan.selector.tuned(result)):
            raise StudyError(
                f"no trial of {result.run_dir} has networks left, and training the best again "
                "diverged or ran out of memory; lower the range of lr, or run more trials"
            )
        try:
            scoring = partial(self._assess, result, blend)
            models, assessment = runner.device.persist(scoring, lambda: False)
        except MemoryError:
            _log.warning("the whole model does not fit on the device, so the CPU scores it")
            models, assessment = self._assess(result, blend, device_name="cpu")
        model, metrics = replace(models[0].model, appearance=runner.appearance), assessment.metrics
        warnings += [_LACKS_NETWORKS] if blend.lacks_networks else []
        metrics["search"] |= {"time_limit": clock.limit, "warnings": warnings}
        metrics["next_steps"] = next_steps(metrics, runner.data, result, self._trainer.typed)
        # The new report appears only with the new model, so a failure leaves the old ones whole.
        with replacing(report := folder / "report.html") as unfinished:
            self._write_report(result, assessment, unfinished)
            runner.export(model, folder / "model")
        write_text(folder / PREDICTIONS, assessment.record)
        write_text(folder / SUMMARY, verdict_of(metrics).markdown())
        write_text(folder / BEST_PARAMS, json.dumps(metrics["best_params"], indent=1))
        # This comes last, since it marks the job as finished.
        write_text(folder / "metrics.json", json.dumps(metrics, indent=1))
        self._plan.remove_unused_weights(result, [own for one in models for own in one.folders])
        return ClassifierResult(result, model, metrics, report)

    def _assess(
        self, result: Result, blend: Blend, **changes: Any
    ) -> tuple[list[FinalModel], Assessment]:
        selector = replace(self._plan.selector, runner=replace(self._runner, **changes))
        blends = filter(None, [blend, selector.untuned(result, blend)])
        models, audit = [final_model(selector, one) for one in blends], self._images.audit
        return models, assess(
            selector.runner, result, self._choices, models, audit, self._subgroups
        )

    def _write_report(self, result: Result, assessment: Assessment, path: Path) -> None:
        samples = class_samples(self._runner.data, self._runner.splits.development)
        write_classifier_page(result, assessment, samples, path)

"""`tune_classifier` runs the whole job, from images to a model, its figures and a report."""

from __future__ import annotations

import math
import os
from collections.abc import Sequence
from dataclasses import fields, replace
from pathlib import Path
from typing import Any

from ctbade_tune.classifier.choices import Choices
from ctbade_tune.classifier.clock import Clock, recorded_seconds
from ctbade_tune.classifier.job_trainer import ClassifierResult, JobTrainer
from ctbade_tune.classifier.plan import Plan
from ctbade_tune.classifier.stored import earlier_study
from ctbade_tune.classifier.subgroup_figures import seconds_to_score
from ctbade_tune.core.checks import check_function, check_seconds
from ctbade_tune.core.parameters import plain
from ctbade_tune.errors import StudyError
from ctbade_tune.files import DISK_FULL
from ctbade_tune.study.options.initial import listed
from ctbade_tune.study.storage.folder import disk_is_full
from ctbade_tune.study.trainer.options import StudyOptions
from ctbade_tune.study.tune import tune
from ctbade_tune.vision.data.subgroups import subgroups_by
from ctbade_tune.vision.trainer import ImageTrainer

_BUDGETS = "n_trials", "total_epochs", "timeout"


def tune_classifier(
    trainer: ImageTrainer,
    run_dir: str | os.PathLike[str],
    *,
    positive: str | None = None,
    sensitivity: float | None = None,
    finalists: int | None = None,
    ensemble: bool = True,
    largest: bool = False,
    refit: bool | None = None,
    by: str | Sequence[str] | None = None,
    time_limit: float | None = None,
    **study: Any,
) -> ClassifierResult:
    """Audit the data, search, make a model of the best trials, and score the test split once.

    Args:
        trainer: the images, and what to search.
        run_dir: gets model/, metrics.json, predictions.csv and report.html. The same call resumes.
        positive: the class that sensitivity, specificity, F1 and the threshold refer to.
            Without one they are means over the classes.
        sensitivity: set the threshold to find this share of the positives, such as 0.95. For
            findings it sets each one's threshold.
        finalists: retrain so many of the best trials, each on two fresh seeds, and average those.
            By default the best trials are blended, in the fewest networks that do about as well.
        ensemble: False keeps one network.
        largest: keep the best few trials of every kind, each with the networks of all its folds.
        refit: train the final networks once more, on the validation images too. By default that is
            done as time allows, but not with `finalists` or `sensitivity`.
        by: columns of the label file, such as "sex", for whose values to give the test figures.
        time_limit: seconds for the whole job, over all resumes, from making the trainer to the
            report. It is a budget by itself, and model/ holds a usable model long before.
        **study: keywords of `tune`, such as `n_trials`. The whole model obeys `limits` on
            "parameters" and "latency_ms".

    Examples:
        >>> from ctbade_tune.vision import draw_phantoms
        >>> trainer = ImageTrainer(draw_phantoms(60, size=16), max_epochs=1)
        >>> outcome = tune_classifier(trainer, "run", n_trials=1, ensemble=False, tracking=False)
        >>> len(outcome.model.predict(trainer.data.images[:3]))
        3
    """
    if not isinstance(trainer, ImageTrainer):
        raise TypeError(f"trainer is {trainer!r}; give ImageTrainer(data)")
    check_seconds("time_limit", time_limit)
    if not (time_limit or any(study.get(name) is not None for name in _BUDGETS)):
        raise ValueError(f"the job has no budget; give time_limit, or one of {', '.join(_BUDGETS)}")
    earlier, seconds = earlier_study(run_dir)
    spent = max(seconds, recorded_seconds(earlier.run_dir)) if earlier else 0.0
    # A slow download or disk must not leave the job without any time.
    spent += min(trainer.seconds_to_make, (time_limit or math.inf) / 2)
    clock = Clock(time_limit, spent, study.get("progress", True))
    study["initial"] = listed(study.get("initial"))  # It may be a generator, and is read twice.
    options = {
        field.name: study[field.name] for field in fields(StudyOptions) if field.name in study
    }
    setup = trainer.setup_for(StudyOptions(run_dir=run_dir, **options), lengthen=True)
    runner, study["space"] = trainer.serving(setup).runner, setup.space
    runner.target.check_wanted(positive, sensitivity)
    index = None if positive is None else runner.target.classes.index(positive)
    choices = Choices(*map(plain, (finalists, ensemble, refit, index, sensitivity, largest)))
    subgroups = subgroups_by(runner.data, by)
    runner.options_of(setup.space)
    check_function("feasible", study.get("feasible"), "params")
    plan = Plan(runner, choices, clock, study, earlier)
    plan.budget.closing += seconds_to_score(subgroups, runner.splits.test)
    serving = trainer.serving(replace(setup, allowance=plan.budget.allowance))
    job = JobTrainer(serving, plan, clock, subgroups)
    try:
        with clock.running():
            result = tune(job, run_dir=run_dir, **plan.keywords())
    except OSError as error:
        # An error of ours about the temporary folder has a cure of its own.
        if error.errno not in DISK_FULL or error.strerror != os.strerror(error.errno):
            raise
        raise disk_is_full(Path(error.filename or run_dir or ".")) from None
    if not result.pareto_trials:
        cure = ". Run more trials, or change the limits; limits={} (inf in a flag) lifts them"
        raise StudyError(
            f"no trial gives a model: {result.summary()}{cure if result.limits else ''}"
        )
    clock.warn_if_late()
    return job.outcome

"""`tune_classifier`: the whole job, from images to a model, its figures and a report."""

from __future__ import annotations

import os
from dataclasses import fields
from typing import Any

from ctbade_tune.classifier.auto.planner import Planner
from ctbade_tune.classifier.clock import Clock
from ctbade_tune.classifier.job_trainer import ClassifierResult, JobTrainer
from ctbade_tune.classifier.one_recipe.planner import OneRecipe
from ctbade_tune.classifier.plan import Choices, Plan
from ctbade_tune.classifier.stored import Earlier
from ctbade_tune.core.checks import check_among, check_function, check_seconds, check_whole
from ctbade_tune.core.limits import read_limits
from ctbade_tune.core.parameters import is_number
from ctbade_tune.errors import StudyError
from ctbade_tune.study.executors.choose import Workers
from ctbade_tune.study.options.initial import listed
from ctbade_tune.study.trainer.options import StudyOptions
from ctbade_tune.study.tune import tune
from ctbade_tune.vision.training.auto.runner import FoldRunner
from ctbade_tune.vision.training.trainer import ImageTrainer

_SENSITIVITY_FINALISTS = 2
_BUDGETS = "n_trials", "total_epochs", "timeout"


def tune_classifier(
    trainer: ImageTrainer,
    run_dir: str | os.PathLike[str],
    *,
    positive: str | None = None,
    sensitivity: float | None = None,
    finalists: int | None = None,
    ensemble: bool = True,
    refit: bool | None = None,
    time_limit: float | None = None,
    **study: Any,
) -> ClassifierResult:
    """Audit the data, search, make a model of the best trials, and score the test split once.

    Args:
        trainer: the images, and what to search.
        run_dir: gets model/, metrics.json and report.html. The same call again resumes.
        positive: the class that sensitivity, specificity, F1 and the threshold refer to.
            Without one they are means over the classes.
        sensitivity: set the threshold to find this share of the positives, such as 0.95.
        finalists: retrain so many of the best trials, each on two fresh seeds, and average those.
            By default three to five trials are picked for how well they go together, or two are
            retrained if there is a `sensitivity`. Not for `backbone="auto"`.
        ensemble: False keeps one network, of the best configuration.
        refit: train the final networks once more, on the validation images too. That is the
            default, except with `finalists`, `sensitivity` or the trainer's `folds`. With
            `backbone="auto"` it concerns the heads; the other networks are those of the folds.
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
    check_whole("finalists", finalists)
    check_seconds("time_limit", time_limit)
    if not (time_limit or any(study.get(each) is not None for each in _BUDGETS)):
        raise ValueError(f"the job has no budget; give time_limit, or one of {', '.join(_BUDGETS)}")
    check_function("callback", study.get("callback"), "result")
    earlier = Earlier.in_(run_dir)
    # A slow download or disk must not leave the job without any time.
    spent = earlier.seconds + min(trainer.seconds_to_make, (time_limit or 0) / 2)
    clock = Clock(time_limit, spent, study.get("progress", True))
    study["initial"] = listed(study.get("initial"))  # it is read twice
    outlined = {each.name: study[each.name] for each in fields(StudyOptions) if each.name in study}
    joined = trainer.plan(StudyOptions(run_dir=run_dir, **outlined), lengthen=True)
    trainer, study["space"] = trainer.serving(joined), joined.space
    runner, classes = trainer.runner, trainer.data.classes
    if positive is not None:
        check_among("positive class", positive, classes)
    index = None if positive is None else classes.index(positive)
    sensitivity = _checked_sensitivity(sensitivity, index)
    # No trial_timeout: a refit is longer than the trial it repeats, and the model needs it.
    workers = Workers(study.get("n_workers"), None, study.get("client"), study.get("resources"))
    workers.check()
    plan: Plan
    if isinstance(runner, FoldRunner):
        if finalists:
            raise ValueError(
                f'finalists={finalists} does not go with backbone="auto", which blends its trials '
                "by their out-of-fold predictions; leave it out"
            )
        refit = sensitivity is None if refit is None else refit
        choices = Choices(None, ensemble, refit, index, sensitivity)
        runner.options_of(joined.space)
        limits = earlier.limits if study.get("limits") is None else read_limits(study["limits"])
        plan = Planner(runner, choices, workers, clock, study, limits, earlier.result)
    else:
        finalists = finalists or joined.finalists
        if sensitivity and ensemble and not (finalists or refit or runner.keeps_best_epoch):
            # Trials were chosen by the images that would set the threshold. Fresh seeds were not.
            finalists = _SENSITIVITY_FINALISTS
        if refit is None:
            refit = finalists is None and sensitivity is None and len(trainer.splits.folds) == 1
        choices = Choices(finalists, ensemble, refit, index, sensitivity)
        plan = OneRecipe(trainer, choices, workers, clock)
        if earlier.has_model:
            plan.observe(earlier.result)
    job = JobTrainer(trainer.allowing(plan.allowance), choices, plan, clock, study.get("callback"))
    with clock.running():
        result = tune(job, run_dir=run_dir, **job.keywords(study, earlier))
    if not result.pareto_trials:
        cure = ". Run more trials, or change the limits; limits={} (inf in a flag) lifts them"
        raise StudyError(f"no trial gives a model: {result.summary()}{cure * bool(result.limits)}")
    clock.warn_if_late()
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

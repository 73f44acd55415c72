"""A trainer serves a new study by its options, and a stored one as it began.

With `vision/versions.py`, this is the only way into `vision/compat/`.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path

from ctbade_tune.core.parameters import Choice, Int, Parameter, Params
from ctbade_tune.core.records import TrialRecord
from ctbade_tune.core.space import Space
from ctbade_tune.study.trainer.options import AdaptiveSpace, Parameters, RunDir, StudyOptions
from ctbade_tune.vision.compat.beginning import Beginning, began_with
from ctbade_tune.vision.compat.corrections import refuse_corrected_data
from ctbade_tune.vision.compat.ranges import widened
from ctbade_tune.vision.compat.trial_folders import convert_trial_folders
from ctbade_tune.vision.models.cost import COSTS
from ctbade_tune.vision.recipes import FROM_SCRATCH, Recipe
from ctbade_tune.vision.runner import Runner
from ctbade_tune.vision.setup.inputs import TrainingInputs
from ctbade_tune.vision.training.pace import Allowance

# A study that minds size or latency gets these ranges.
_DOWN_TO_SMALL: dict[str, Parameter] = {
    "depth": Int(2, 4),
    "width": Choice([2, 3, 4, 6, 8, 12, 16, 24, 32], ordered=True),
}


class TrainerSpace(AdaptiveSpace):
    """`ImageTrainer.space`. Our ranges give way to what a study needs; the user's never change."""

    def for_study(self, options: StudyOptions) -> Parameters:
        small = {n: r for n, r in _DOWN_TO_SMALL.items() if self.get(n) == FROM_SCRATCH.space[n]}
        if began := began_with(options.run_dir):
            return began.ranges(self) | {n: r for n, r in small.items() if began.space.get(n) == r}
        goals = options.limits, options.direction
        minds_cost = any(isinstance(goal, Mapping) and goal.keys() & set(COSTS) for goal in goals)
        return widened(self, {**self, **small} if minds_cost else self, options)


@dataclass(frozen=True)
class TrainerSetup:
    """A setup holds what a trainer uses in one study.

    Attributes:
        began: what a stored study began with, or None for a new one.
        inputs: None for the trainer's own.
        epochs: these hold unless the user has named a number.
    """

    began: Beginning | None
    inputs: TrainingInputs | None
    epochs: int
    space: Parameters
    on_a_cluster: bool
    allowance: Allowance = field(default_factory=Allowance)

    def check_data(self, runner: Runner) -> None:
        if self.began:
            refuse_corrected_data(self.began, runner)

    def defaults(self, recipe: Recipe, given: Params) -> Params:
        return self.began.defaults(recipe, given) if self.began else given


def join(
    options: StudyOptions, own: TrainingInputs, space: Parameters, lengthen: bool
) -> TrainerSetup:
    """Return the setup for a study. With `lengthen`, a new one of a small set gets more epochs."""
    began = began_with(options.run_dir)
    inputs = began.inputs(own) if began else own
    recipe = inputs.recipe
    epochs = (began.max_epochs or recipe.epochs) if began else _epochs(recipe, options, lengthen)
    if not isinstance(space, Mapping):
        Space(space)  # It raises the refusal.
    if began and inputs is not own:
        space = _with_ranges_of(recipe, own.recipe, space, began.space)
    if "backbone" in recipe.space and "backbone" in recipe.implied:  # The user gave a list of them.
        space = {"backbone": recipe.space["backbone"], **space}
    searched, on_a_cluster = TrainerSpace(space).for_study(options), options.client is not None
    return TrainerSetup(began, None if inputs is own else inputs, epochs, searched, on_a_cluster)


def _with_ranges_of(then: Recipe, now: Recipe, space: Parameters, stored: Parameters) -> Parameters:
    """Replace our own ranges by those of a study that began with other backbones or hardware."""
    ours = {name for name, parameter in space.items() if parameter == now.space.get(name)}
    lost = {n: r for n, r in then.space.items() if n not in now.space and stored.get(n) == r}
    return lost | {
        name: then.space[name] if name in ours else parameter
        for name, parameter in space.items()
        if name in then.space or name not in ours
    }


def _epochs(recipe: Recipe, options: StudyOptions, lengthen: bool) -> int:
    usual, thorough = recipe.epochs, recipe.thorough_epochs
    if options.max_epochs:
        return thorough if options.max_epochs == thorough else usual
    # Copied scores compare only with trainings of their own length.
    if copied := [trial.epochs for trial in options.initial if isinstance(trial, TrialRecord)]:
        return thorough if max(copied) == thorough else usual
    return thorough if lengthen and not options.total_epochs else usual


def as_it_began(run_dir: RunDir, runner: Runner) -> Runner:
    """Return the runner with that study's defaults, for a trainer that has not joined it."""
    began = began_with(run_dir)
    return (
        replace(runner, defaults=began.defaults(runner.recipe, runner.defaults))
        if began
        else runner
    )


def upgrade_trials(run_dir: Path, runner: Runner) -> None:
    """Bring the trials' folders into today's format. The caller holds the run folder's lock."""
    convert_trial_folders(run_dir, runner)


def other_reading_rules(run_dir: RunDir) -> tuple[int, ...]:
    """Return the reading rules to try if today's refuse the images of this folder's study."""
    began = began_with(run_dir)
    return began.reading_rules if began else ()

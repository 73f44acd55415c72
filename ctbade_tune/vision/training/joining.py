"""How a trainer serves one study: a new one by its outline, a stored one as it began.

With `vision/versions.py`, this is the only way into `vision/compat/`.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

from ctbade_tune.core.parameters import Choice, Int, Parameter, Params
from ctbade_tune.core.records import TrialRecord
from ctbade_tune.core.space import Space
from ctbade_tune.study.trainer.options import AdaptiveSpace, Parameters, RunDir, StudyOptions
from ctbade_tune.vision.compat.beginning import Beginning, began_with
from ctbade_tune.vision.compat.corrections import refuse_corrected_data
from ctbade_tune.vision.compat.ranges import widened
from ctbade_tune.vision.models.cost import COSTS
from ctbade_tune.vision.training.auto.space import AUTO
from ctbade_tune.vision.training.inputs import TrainingInputs
from ctbade_tune.vision.training.pace import Allowance
from ctbade_tune.vision.training.recipes import FromScratch, Recipe
from ctbade_tune.vision.training.runner import TrainingRunner

# For a study that minds size or latency.
_DOWN_TO_SMALL: dict[str, Parameter] = {
    "depth": Int(2, 4),
    "width": Choice([2, 3, 4, 6, 8, 12, 16, 24, 32], ordered=True),
}


class TrainerSpace(AdaptiveSpace):
    """`ImageTrainer.space`. Our ranges give way to what a study needs; the user's never change."""

    def for_study(self, outline: StudyOptions) -> Parameters:
        small = {n: r for n, r in _DOWN_TO_SMALL.items() if self.get(n) == FromScratch.space[n]}
        if began := began_with(outline.run_dir):
            return began.ranges(self) | {n: r for n, r in small.items() if began.space.get(n) == r}
        goals = outline.limits, outline.direction
        minds_cost = any(isinstance(goal, Mapping) and goal.keys() & set(COSTS) for goal in goals)
        return widened(self, {**self, **small} if minds_cost else self, outline)


@dataclass(frozen=True)
class TrainerSetup:
    """What a trainer uses in one study."""

    began: Beginning | None  # None for a new study
    inputs: TrainingInputs | None  # None for the trainer's own
    epochs: int  # unless the user has named their number
    space: Parameters
    allowance: Allowance = field(default_factory=Allowance)
    on_a_cluster: bool = False

    @property
    def finalists(self) -> int | None:
        """Unless the user has named their number."""
        return self.began.finalists if self.began else None

    def check_data(self, runner: TrainingRunner) -> None:
        if self.began:
            refuse_corrected_data(self.began, runner)

    def defaults(self, recipe: Recipe, given: Params) -> Params:
        return self.began.defaults(recipe, given) if self.began else given


def join(
    outline: StudyOptions, own: TrainingInputs, space: Parameters, lengthen: bool
) -> TrainerSetup:
    """With `lengthen`, a new study of a small set gets more epochs."""
    began = began_with(outline.run_dir)
    inputs = began.inputs(own) if began else own
    recipe = inputs.recipe
    epochs = (began.max_epochs or recipe.epochs) if began else _epochs(recipe, outline, lengthen)
    if not isinstance(space, Mapping):
        Space(space)  # for its refusal
    if inputs.auto and inputs is not own:  # it began with fewer backbones
        ours = {name for name, each in space.items() if each == own.recipe.space.get(name)}
        space = {
            name: recipe.space[name] if name in ours else each
            for name, each in space.items()
            if name in recipe.space or name not in ours
        }
    if len(inputs.backbones) > 1 and not inputs.auto:
        space = {"backbone": recipe.space["backbone"], **space}
    searched = TrainerSpace(space).for_study(outline)
    return TrainerSetup(began, None if inputs is own else inputs, epochs, searched)


def _epochs(recipe: Recipe, outline: StudyOptions, lengthen: bool) -> int:
    usual, thorough = recipe.epochs, recipe.thorough_epochs
    if outline.max_epochs:
        return thorough if outline.max_epochs == thorough else usual
    # Copied scores compare only with trainings of their own length.
    if copied := [each.epochs for each in outline.initial if isinstance(each, TrialRecord)]:
        return thorough if max(copied) == thorough else usual
    return thorough if lengthen and not outline.total_epochs else usual


def as_it_began(run_dir: RunDir, runner: TrainingRunner) -> TrainingRunner:
    """For a trainer that has not joined the study in which it is called."""
    if not (began := began_with(run_dir)):
        return runner
    defaults = began.defaults(runner.recipe, runner.defaults)
    return replace(runner, defaults=defaults, keeps_best_epoch=began.keeps_best_epoch)


def usual_backbone(run_dir: RunDir) -> str | None:
    """For a command that names none: "auto", unless this folder's study began without."""
    began = began_with(run_dir)
    return AUTO if began is None or began.is_auto else None


def other_reading_rules(run_dir: RunDir) -> tuple[int, ...]:
    """Those to try if today's refuse the images of this folder's study."""
    began = began_with(run_dir)
    return began.reading_rules if began else ()

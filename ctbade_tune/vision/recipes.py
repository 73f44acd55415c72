"""A recipe says which kinds a study trains, and over which space. `backbone=` chooses one."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

from ctbade_tune.core.parameters import Choice, Float, Int, Parameter, Params
from ctbade_tune.vision.data.cases import CaseSet
from ctbade_tune.vision.kinds import KINDS
from ctbade_tune.vision.wanted import AUTO, NO_BACKBONE

_IMAGES_TO_SEE = 36_000  # A small set needs as many steps as a larger one.
# These are multiples of 14, the patch of many transformers.
_RESOLUTIONS = (56, 84, 112, 168, 224, 336, 448)
_OF_STACKS = (28, 42)  # A stack has so many pictures that it may need fewer pixels still.
_SLICE_COUNTS = (4, 7, 14, 28, 56, 112, 224)
_USUAL_RESOLUTION = 112  # Pretrained networks see smaller images better when they are enlarged.


@dataclass(frozen=True, kw_only=True)
class Recipe:
    """A recipe is a space over some kinds of model.

    Attributes:
        defaults: the untuned configuration.
        implied: values that are no part of the space, such as the only kind.
        epochs: the length of a training, or with `steps` in the space its greatest length.
        thorough_epochs: the same, for a job whose budget names no epochs.
        equal_lengths: see `TrainingContext`.
        has_portfolio: whether a job opens with what won on other sets, and not with `defaults`.
    """

    name: str
    kinds: Sequence[str]
    space: Mapping[str, Parameter]
    defaults: Params
    implied: Params = field(default_factory=dict)
    epochs: int
    thorough_epochs: int
    equal_lengths: bool = True
    has_portfolio: bool = False


# The ranges are narrow, since a short search spends many trials at their ends.
FROM_SCRATCH = Recipe(
    name=NO_BACKBONE,
    kinds=["scratch"],
    space={
        "depth": Int(3, 4),
        "width": Choice([12, 16, 24, 32], ordered=True),
        "kernel": Choice([3, 5], ordered=True),
        "dropout": Float(0.0, 0.5),
        "optimizer": Choice(["muon", "adamw"]),
        "lr": Float(1e-3, 1.5e-2, log=True),
        "weight_decay": Float(1e-3, 1.0, log=True),
        "batch_size": Choice([16, 32, 64], ordered=True),
        "augmentation": Float(0.0, 0.7),
        "mirror": Choice([False, True]),
        "label_smoothing": Float(0.0, 0.2),
        "mixup": Choice([0.0, 0.4], ordered=True),
        "erasing": Choice([0.0, 0.6], ordered=True),
    },
    defaults={
        "depth": 3, "width": 16, "kernel": 3, "dropout": 0.2, "optimizer": "muon", "lr": 3e-3,
        "weight_decay": 0.01, "batch_size": 32, "augmentation": 0.35, "mirror": True,
        "label_smoothing": 0.0, "mixup": 0.0, "erasing": 0.0, "shading": True, "both_ways": True,
    },
    implied={"kind": "scratch"},
    epochs=20,
    thorough_epochs=60,
)  # fmt: skip
GENERAL = Recipe(
    name="general",
    kinds=["finetune"],
    space={
        "frozen": Choice([0.5, 0.67, 0.83, 1.0], ordered=True),
        "dropout": Float(0.0, 0.5),
        "lr": Float(1e-4, 5e-3, log=True),
        "weight_decay": Float(1e-3, 0.5, log=True),
        "batch_size": Choice([16, 32], ordered=True),
        "augmentation": Float(0.0, 1.0),
        "label_smoothing": Float(0.0, 0.2),
    },
    defaults={
        "frozen": 0.5, "dropout": 0.2, "optimizer": "adamw", "lr": 2e-3, "weight_decay": 0.01,
        "batch_size": 32, "augmentation": 0.67, "mirror": True, "label_smoothing": 0.0,
    },
    epochs=4,
    thorough_epochs=4,
)  # fmt: skip
# This leaves out the stages that know ImageNet's objects, to pay for pixels and epochs.
SCANS = Recipe(
    name="scans",
    kinds=["finetune"],
    space={
        **GENERAL.space,
        "frozen": Choice([0.5, 0.55], ordered=True),
        "dropped": Choice([0.28, 0.35], ordered=True),
        "lr": Float(2e-3, 1.2e-2, log=True),
        # Outside our workers, larger batches outgrow what glibc reuses and run at half the speed.
        "batch_size": Choice([8, 16], ordered=True),
        "augmentation": Float(0.2, 0.8),
    },
    defaults={
        **GENERAL.defaults, "dropped": 0.35, "lr": 6e-3, "batch_size": 16, "augmentation": 0.5,
        "both_ways": True,
    },
    epochs=8,
    thorough_epochs=8,
)  # fmt: skip


def make_recipe(
    name: str, backbones: Sequence[str], cases: CaseSet, training_images: int, for_gpu: bool
) -> Recipe:
    """Return the named recipe, fitted to these backbones, this data and this device."""
    if name == AUTO:
        return _of_all_kinds(backbones, cases, for_gpu)
    recipe = _of_one_kind(name, backbones, training_images)
    if not cases.depth:
        return recipe
    kind = KINDS[recipe.kinds[0]]
    defaults = {**recipe.defaults, **kind.stack_defaults, "slices": cases.depth}
    return replace(recipe, space={**recipe.space, **kind.stack_ranges}, defaults=defaults)


def _of_one_kind(name: str, backbones: Sequence[str], training_images: int) -> Recipe:
    if name == NO_BACKBONE:
        epochs = max(round(_IMAGES_TO_SEE / training_images), FROM_SCRATCH.epochs)
        return replace(FROM_SCRATCH, thorough_epochs=min(epochs, FROM_SCRATCH.thorough_epochs))
    recipe = GENERAL if name == GENERAL.name else SCANS
    if len(backbones) > 1:
        space = {"backbone": Choice(backbones), **recipe.space}
        recipe = replace(
            recipe, space=space, defaults={"backbone": backbones[0], **recipe.defaults}
        )
    return replace(recipe, implied={"kind": "finetune", "backbone": backbones[0], "transfer": name})


def _of_all_kinds(backbones: Sequence[str], cases: CaseSet, for_gpu: bool) -> Recipe:
    """Join the kinds' own ranges into one space, in which each applies only to its kinds."""
    kinds = [kind for kind in KINDS.values() if backbones or not kind.uses_backbone]
    kinds = [kind for kind in kinds if cases.are_solid or not kind.needs_volumes]
    space: dict[str, Parameter] = {"kind": Choice([kind.name for kind in kinds])}
    defaults: Params = {"kind": kinds[0].name}
    if backbones:
        users = [kind.name for kind in kinds if kind.uses_backbone]
        space["backbone"], defaults["backbone"] = (
            Choice(backbones, when={"kind": users}),
            backbones[0],
        )
    most = max(cases.size, _USUAL_RESOLUTION) * (2 if for_gpu else 1)
    sides = [*(_OF_STACKS if cases.depth else ()), *_RESOLUTIONS]
    space["resolution"] = Choice([side for side in sides if side <= most], ordered=True)
    defaults["resolution"] = _USUAL_RESOLUTION
    ranges = {k.name: {**k.ranges, **(k.gpu_ranges if for_gpu else {})} for k in kinds}
    if cases.depth:
        counts = [*(count for count in _SLICE_COUNTS if count < 0.8 * cases.depth), cases.depth]
        space["slices"], defaults["slices"] = Choice(counts, ordered=True), cases.depth
        ranges = {kind.name: {**kind.ranges, **kind.stack_ranges} for kind in kinds}
        if not cases.are_solid:  # Separate pictures cannot be cut along another axis.
            ranges = {k: {n: own[n] for n in own if n != "axes"} for k, own in ranges.items()}
    users_of = {n: [k for k in ranges if n in ranges[k]] for own in ranges.values() for n in own}
    for name, users in sorted(users_of.items(), key=lambda item: len(item[1])):
        space[name] = replace(ranges[users[0]][name], when={"kind": users})
    for kind in KINDS.values():
        defaults |= kind.defaults | (kind.stack_defaults if cases.depth else {})
    return Recipe(
        name=AUTO,
        kinds=list(ranges),
        space=space,
        defaults=defaults,
        epochs=60,
        thorough_epochs=60,
        equal_lengths=False,
        has_portfolio=True,
    )

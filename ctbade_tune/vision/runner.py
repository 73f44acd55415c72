"""`Runner` trains one configuration of any kind, and keeps the result in a folder."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from ctbade_tune.core.checks import check_among, check_between, check_whole
from ctbade_tune.core.parameters import Choice, Floats, Parameter, Params
from ctbade_tune.core.space import Space, configuration_key
from ctbade_tune.files import replacing
from ctbade_tune.vision.data.appearance import Appearance
from ctbade_tune.vision.data.fingerprints import write_fingerprints
from ctbade_tune.vision.export.mlflow_model import export
from ctbade_tune.vision.kinds import KINDS
from ctbade_tune.vision.kinds.base import Kind, Options, family
from ctbade_tune.vision.loading import read_model
from ctbade_tune.vision.models.cost import cost_of
from ctbade_tune.vision.models.description import DESCRIPTION, OUTPUTS, WEIGHTS
from ctbade_tune.vision.models.members import Member
from ctbade_tune.vision.models.model import Classifier
from ctbade_tune.vision.models.randomness import seeded
from ctbade_tune.vision.recipes import Recipe
from ctbade_tune.vision.training.context import Folds, Report, Training, TrainingContext

# A training's folder is a saved model, with its `OUTPUTS` and these beside it.
DEVICE, REFIT = "device.txt", "refit"


@dataclass(frozen=True, eq=False, kw_only=True)
class Runner(TrainingContext):
    """A runner has a trainer's data and settings, and knows nothing of the study."""

    recipe: Recipe
    defaults: Params
    deployment_costs: dict[str, dict[str, float]]  # They are kept by architecture: timing is slow.

    def without_deadline(self) -> Runner:
        """Return a runner for a training that the model cannot do without, however late it is."""
        return replace(self, allowance=replace(self.allowance, deadline=math.inf))

    def kind_of(self, params: Mapping[str, Any]) -> Kind:
        return KINDS[{**self.recipe.implied, **self.defaults, **params}["kind"]]

    def completed(self, params: Mapping[str, Any]) -> Params:
        """Fill in the defaults, and leave out the parameters that only other kinds use."""
        kind = self.kind_of(params)
        others = {n for other in KINDS.values() for n in other.parameters}
        others -= kind.parameters
        others |= set() if kind.uses_backbone else {"backbone"}
        given = {**kind.implied, **self.recipe.implied, **self.defaults, **params}
        return {name: value for name, value in given.items() if name not in others}

    def family(self, params: Mapping[str, Any]) -> tuple[str, str]:
        return family(self.completed(params))

    def describe(self, params: Mapping[str, Any]) -> str:
        return self.kind_of(params).describe(self.completed(params))

    def checked(self, params: Mapping[str, Any]) -> Params:
        """Return the `completed` parameters, and refuse a name or a value that makes no sense."""
        self.options_of(
            {name: Choice([value]) for name, value in {**self.defaults, **params}.items()}
        )
        return self.completed(params)

    def options_of(self, space: Mapping[str, Parameter]) -> Options:
        """Return values that span each parameter, and refuse a space that makes no sense."""
        options = {n: [v] for n, v in (self.recipe.implied | self.defaults).items()}
        implied = [name for kind in self.recipe.kinds for name in KINDS[kind].implied]
        known = dict.fromkeys([*self.recipe.defaults, *self.defaults, *implied])
        for name, parameter in Space(space).parameters.items():
            check_among("ImageTrainer parameter", name, known)
            spread = np.linspace(0, 1, min(parameter.levels, 100) or 100)
            options[name] = [parameter.decode(float(unit)) for unit in spread]
            for value in options[name]:
                self._check(name, value)
        return options

    def _check(self, name: str, value: Any) -> None:
        checks = {n: check for kind in KINDS.values() for n, check in kind.checks.items()}
        if name in ("kind", "backbone"):
            check_among(name, value, self.recipe.kinds if name == "kind" else self.backbones)
        elif name in ("resolution", "slices"):
            check_whole(name, value or 0)
        elif name in checks:
            checks[name](name, value)
        else:
            check_between(name, value, 0, math.inf)

    def warm_up(self, space: Mapping[str, Parameter]) -> None:
        """Compute what all the trainings of this space share."""
        options = self.options_of(space)
        for name in self.recipe.kinds:
            KINDS[name].warm_up(self, options)

    def train(self, params: Mapping[str, Any], seed: int, report: Report | None = None) -> Training:
        """Train on the folds by which trials are scored."""
        return self.train_on(range(self.scored_folds), self.checked(params), seed, report)

    def train_on(
        self, folds: Folds, params: Params, seed: int, report: Report | None = None
    ) -> Training:
        """Train complete parameters on these folds, or with None on all development images."""
        with seeded(seed, self.device.where):
            return self.kind_of(params).train(self, params, folds, report)

    @property
    def networks_priced(self) -> int:
        """A trial's `cost` is for this many networks: one, unless it must use every fold."""
        return len(self.splits.folds) if self.equal_lengths else 1

    def cost(self, params: Mapping[str, Any]) -> dict[str, float]:
        """Return the parameters and the latency, which are known before any training."""
        full = self.checked(params)
        kind = self.kind_of(full)
        names = "kind", "backbone", "resolution", "slices", *kind.architecture
        key = configuration_key({name: full.get(name) for name in names})
        if key not in self.deployment_costs:
            with seeded(0):
                network = kind.network(full, self.backbones, self.shape)
            self.deployment_costs[key] = cost_of(network, self.shape, self.device)
        return {
            name: one * self.networks_priced for name, one in self.deployment_costs[key].items()
        }

    def classifier(self, members: Sequence[Member], averaged: bool = True) -> Classifier:
        """Return the mean of these members, or unless `averaged` their weighted sum."""
        if averaged:
            members = [member._replace(coefficient=1 / len(members)) for member in members]
        data, used = self.data.source, {member.params.get("backbone") for member in members}
        return Classifier(
            data.classes,
            data.size,
            data.channels,
            list(members),
            {name: backbone for name, backbone in self.backbones.items() if name in used},
            synthetic=data.synthetic,
            device=self.device_name,
            reading=data.reading,
            decision=self.target.uncalibrated(),
            target=data.target,
            unit=data.unit,
            depth=self.data.depth,
        )

    @property
    def appearance(self) -> Appearance | None:
        return Appearance.of(self.data.images, self.splits.development)

    def export(self, model: Classifier, folder: Path) -> None:
        """Write the study's model, with the fingerprints by which it knows its training images."""
        export(replace(model, appearance=model.appearance or self.appearance), folder)
        write_fingerprints(self.data.known_pictures(self.splits.development)[1], folder)

    def save(self, training: Training, folder: Path) -> None:
        """Write a training's folder, which `load_model` reads. The outputs mark it as whole."""
        self.classifier(training.members).write(folder, whole=False)
        if training.refit:
            self.classifier(training.refit).write(folder / REFIT, whole=False)
        (folder / DEVICE).write_text(self.device.description, encoding="utf-8")
        with replacing(folder / OUTPUTS) as partial:
            np.save(partial, training.outputs)

    def stored_outputs(self, folder: Path) -> Floats | None:
        """Return the held-out outputs that `save` wrote, or None if the training is not there."""
        is_whole = all((folder / name).exists() for name in (OUTPUTS, DESCRIPTION))
        return np.load(folder / OUTPUTS) if is_whole else None

    def stored_members(self, folder: Path) -> list[Member]:
        """Return the networks in a model's folder, or none if it is not there."""
        if not (folder / WEIGHTS).exists():
            return []
        members = read_model(folder)[0].members
        if len(self.backbones) == 1:  # A resume may name the same backbone by another path.
            [name] = self.backbones
            members = [
                m._replace(params=m.params | {"backbone": name}) if "backbone" in m.params else m
                for m in members
            ]
        return members

"""A classifier on a user's own backbone is stored as graphs, so MLflow needs no code for it."""

from __future__ import annotations

import json
from dataclasses import dataclass, fields, replace
from functools import cached_property
from pathlib import Path
from typing import Any, cast

import numpy as np
import torch
from torch import Tensor, nn
from torch.export import ExportedProgram
from torch.export.passes import move_to_device_pass

from ctbade_tune.vision.export.tracing import probe_images, quietly, takes_one_image, trace
from ctbade_tune.vision.models.device import Device
from ctbade_tune.vision.models.ensemble import Ensemble, Group, Trunk
from ctbade_tune.vision.models.model import Classifier
from ctbade_tune.vision.models.networks import Network, uses_flip_tta

TRACED = "traced"

_TRUNK, _BRANCHES = "trunk.pt2", "branches.json"
_TORCHS_OWN = ("aten", "prim", "prims", "higher_order")


def save_traced(model: Classifier, folder: Path) -> None:
    """Add a graph for each shape of member to a model's folder, and check their answers."""
    model, images, graphs = (
        replace(model, device="cpu"),
        probe_images(model.shape),
        folder / TRACED,
    )
    graphs.mkdir()
    with quietly():
        [group], batch = cast(list[Group], model.ensemble.groups), torch.from_numpy(images)
        trunk = _ByCase(cast(Trunk, group.trunk)) if model.depth else group.trunk
        _save(trace(trunk, batch), graphs / _TRUNK)
        names = [f"branch-{len(cast(Network, network).stages)}.pt2" for network in model.networks]
        for name, branch in dict(zip(names, group.branches, strict=True)).items():
            _save(trace(_OfCases(branch) if model.depth else branch, trunk(batch)), graphs / name)
        (graphs / _BRANCHES).write_text(json.dumps(names))
        copy, expected = load_traced(model, folder), model.logits(images)
        found = np.concatenate([copy.logits(images[:1]), copy.logits(images[1:])])
    if not np.allclose(found, expected, rtol=1e-3, atol=1e-3):
        raise ValueError("its graph gives other answers than its code")


class _ByCase(nn.Module):
    """A graph's first axis must count the cases, so this gives their slices another."""

    def __init__(self, trunk: Trunk) -> None:
        super().__init__()
        self.trunk = trunk

    def forward(self, stacks: Tensor) -> Tensor:
        return torch.unflatten(self.trunk(stacks), 0, (-1, self.trunk.slicing.pictures))


class _OfCases(nn.Module):
    """This is a branch for what `_ByCase` gives."""

    def __init__(self, branch: Any) -> None:
        super().__init__()
        self.network, self._start = branch.network, branch.start

    def forward(self, features: Tensor) -> Tensor:
        outputs: Tensor = self.network(features.flatten(0, 1), self._start)
        return outputs


def _save(program: ExportedProgram, path: Path) -> None:
    for node in program.graph.nodes:
        if getattr(node.target, "namespace", "aten") not in _TORCHS_OWN:
            raise ValueError(f"it uses the operator {node.target}, which is not torch's own")
        # They name this machine's files and objects, so the same model would differ each time.
        for key in ("stack_trace", "from_node"):
            node.meta.pop(key, None)
    program._example_inputs = None  # Its property has no setter in torch 2.6.
    with path.open("wb") as file:
        torch.export.save(program, file)


def load_traced(model: Classifier, folder: Path) -> Classifier:
    """Return the model as run by the graphs in `folder`. They are code: `load_model` skips them."""
    facts = {field.name: getattr(model, field.name) for field in fields(model)}
    traced = _TracedClassifier(**facts, graphs=folder / TRACED)
    traced.ensemble  # noqa: B018 (If the graphs do not load, it fails now.)
    return traced


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class _TracedClassifier(Classifier):
    graphs: Path

    @cached_property
    def ensemble(self) -> Ensemble:
        device = Device.choose(self.device)
        names = json.loads((self.graphs / _BRANCHES).read_text())
        programs = {name: _load(self.graphs / name, device) for name in {_TRUNK, *names}}
        branches = [_Graph(programs[name]) for name in names]
        for branch, member in zip(branches, self.members, strict=True):
            weights = {key: value.to(device.where) for key, value in member.weights.items()}
            branch.graph.get_submodule("network").load_state_dict(weights, assign=True)
        flip_tta = [uses_flip_tta(member.params) for member in self.members]
        group = Group(_Graph(programs[_TRUNK]), branches, flip_tta)
        coefficients = [member.coefficient for member in self.members]
        return Ensemble([group], range(len(branches)), coefficients)


def _load(path: Path, device: Device) -> ExportedProgram:
    with quietly(), path.open("rb") as file:
        program = torch.export.load(file)
    return program if device.where.type == "cpu" else move_to_device_pass(program, device.where)


class _Graph(nn.Module):
    def __init__(self, program: ExportedProgram) -> None:
        super().__init__()
        self.graph, self._singly = program.module(), takes_one_image(program)

    def forward(self, batch: Tensor) -> Tensor:
        parts = batch.split(1) if self._singly else [batch]
        return torch.cat([self.graph(part) for part in parts])

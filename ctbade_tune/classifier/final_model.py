"""This module makes a calibrated model of a blend. It reads no test image."""

from __future__ import annotations

import math
from collections import defaultdict
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ctbade_tune.classifier.retraining import FRESH_SEED
from ctbade_tune.classifier.selection import Blend, Part, Selector
from ctbade_tune.core.parameters import Floats, Ints
from ctbade_tune.vision.data.reading.decoding.formats.opened import spread
from ctbade_tune.vision.data.stacks import subset
from ctbade_tune.vision.models.cost import COSTS, LATENCY
from ctbade_tune.vision.models.members import Member
from ctbade_tune.vision.models.model import Classifier
from ctbade_tune.vision.runner import DEVICE, Runner

_SAMPLE, _FEWEST_STACKS = 100, 24  # So many training cases show how a refit leans.


@dataclass(frozen=True)
class FinalModel:
    """This holds a model, the held-out `outputs` that calibrated it, and facts for the report.

    `folders` are those of the trainings that it is made of.
    """

    model: Classifier
    rows: Ints
    outputs: Floats
    finalists: list[dict[str, Any]]
    facts: dict[str, Any]
    devices: list[str]
    folders: list[Path]
    options: list[dict[str, Any]]


def final_model(selector: Selector, blend: Blend) -> FinalModel:
    runner, choices = selector.runner, selector.choices
    refits, rows = choices.takes_refits, runner.splits.validation
    parts = [
        p._replace(networks=min(p.networks, p.candidate.networks(refits))) for p in blend.parts
    ]
    model = _model_of(runner, parts, refits)
    averaged = np.array([candidate.averaged_outputs for candidate in blend.pool])
    outputs = blend.blender.cross_fitted(runner.splits.groups[rows], averaged)
    known = ~np.isnan(outputs[:, 0])
    rows, outputs = rows[known], outputs[known]
    has_refits = refits and any(part.candidate.refits for part in parts)
    can_compare = all(part.candidate.networks(False) for part in parts)
    folders = [folder for part in parts for folder in part.candidate.folders(refits, part.networks)]
    if has_refits and can_compare and choices.pays_for_refits(len(runner.splits.folds)):
        folders += [kept.folder for part in parts for kept in part.candidate.trainings(False)]
        everything = [part._replace(networks=part.candidate.networks(False)) for part in parts]
        outputs = _on_the_scale_of(model, _model_of(runner, everything, False), runner, outputs)
    wanted = choices.positive, choices.sensitivity
    decision = runner.target.calibrate(outputs, runner.cases(rows), wanted)
    latency = selector.total(parts, partial(selector.logged_cost, LATENCY))
    files = [kept.folder / DEVICE for part in parts for kept in part.candidate.trainings(refits)]
    devices = sorted({file.read_text(encoding="utf-8") for file in files if file.exists()})
    facts = {LATENCY: None if math.isnan(latency) else latency, "refit": has_refits}
    finalists = [_finalist(runner, part, parts) for part in parts]
    members = [member.halved(runner.backbones) for member in model.members]
    model = replace(model, members=members, decision=decision, is_calibrated=True)
    options = [_option(selector, own, score, blend) for own, score in blend.options]
    return FinalModel(model, rows, outputs, finalists, facts, devices, folders, options)


def _option(selector: Selector, parts: list[Part], score: float, chosen: Blend) -> dict[str, Any]:
    """Return what the report shows of one blend that was weighed."""
    costs = {name: selector.total(parts, partial(selector.logged_cost, name)) for name in COSTS}
    return {
        "trials": sorted(part.candidate.trial.number for part in parts if part.candidate.trial),
        "networks": int(selector.total(parts, lambda _: 1)),
        **{name: None if math.isnan(cost) else cost for name, cost in costs.items()},
        "score": score,
        "chosen": {part.candidate for part in parts} == set(chosen.pool),
    }


def _model_of(runner: Runner, parts: list[Part], with_refits: bool) -> Classifier:
    mergeable, members = defaultdict[object, list[Member]](list), list[Member]()
    for candidate, share, scale, count in parts:
        folders = candidate.folders(with_refits, count)
        own = [member for folder in folders for member in runner.stored_members(folder)][:count]
        key = runner.kind_of(candidate.params).merge_key(candidate.params)
        for member in own:
            weighted = member._replace(coefficient=share * scale / len(own))
            (mergeable[key] if key else members).append(weighted)
    merged = [runner.kind_of(alike[0].params).merge(alike) for alike in mergeable.values()]
    return runner.classifier([*merged, *members], averaged=False)


def _on_the_scale_of(
    refitted: Classifier, validated: Classifier, runner: Runner, outputs: Floats
) -> Floats:
    """Return the validated networks' held-out outputs, as the refitted ones would give them.

    Each seed leans its own way. Training images, which both have learnt, show by how much.
    """
    rows = runner.splits.folds[0][0]
    count = max(_SAMPLE // (runner.data.depth or 1), _FEWEST_STACKS)
    images, centred = (
        subset(runner.data.images, rows[spread(len(rows), count)]),
        runner.target.centred,
    )
    new, old = centred(refitted.logits(images)), centred(validated.logits(images))
    stretch = (new.std(axis=0).mean() + 1e-6) / (old.std(axis=0).mean() + 1e-6)
    return np.asarray((centred(outputs) - old.mean(axis=0)) * stretch + new.mean(axis=0))


def _finalist(runner: Runner, part: Part, parts: list[Part]) -> dict[str, Any]:
    candidate, trial = part.candidate, part.candidate.trial
    keys = [
        runner.kind_of(p.candidate.params).merge_key(p.candidate.params) for p in (part, *parts)
    ]
    first = parts[keys[1:].index(keys[0])] if keys[0] else part
    fresh = [kept for kept in candidate.seeds if kept.folder.name.startswith(FRESH_SEED)]
    searched = trial.params if trial else {}
    return {
        "trial": trial and trial.number,
        "params": {name: candidate.as_it_ran.get(name, value) for name, value in searched.items()},
        "recipe": runner.describe(candidate.params),
        "search_score": trial and trial.value,
        "fresh_scores": [runner.score(kept.outputs) for kept in fresh],
        "trainings": part.networks,
        "networks": (1 if keys[0] else part.networks) if first is part else 0,
        "merged_into": None
        if first is part
        else first.candidate.trial and first.candidate.trial.number,
        "share": part.share,
    }

"""This module turns an earlier release's model.json, weights.pt and metrics.json into today's."""

from __future__ import annotations

import re
from dataclasses import asdict
from typing import Any

from ctbade_tune.vision.data.greys import Reading
from ctbade_tune.vision.targets.classes import with_classes

Stored = dict[str, Any]


def todays_description(stored: Stored) -> Stored:
    """Return a model.json in format 6, which names its target and its unit."""
    if stored["format"] >= 6:
        return stored
    # A model of slices goes on scoring each slice, so that its answers stay what they were.
    facts = {"target": "class", "unit": "image", "depth": 0}
    is_calibrated = stored["decision"]["offsets"] is not None
    return _with_kinds(stored) | facts | {"is_calibrated": is_calibrated}


def _with_kinds(stored: Stored) -> Stored:
    """Return a model.json in format 5, in which every member names its kind and its backbone."""
    if stored["format"] == 5:
        return stored
    if stored["format"] < 3:
        stored = stored | {"reading": asdict(Reading(rules=1))}
    if blend := stored.get("blend"):
        return stored | {"backbones": blend["backbones"], "coefficients": blend["weights"]}
    backbones, implied, count = {}, {"kind": "scratch"}, len(stored["members"])
    if backbone := stored["backbone"]:
        earlier = {"rules": 1, "blueprint": None, "size": stored["size"]}
        # Where the search chose among several, the members name theirs as the study does.
        name = stored["members"][0].get("backbone", backbone["name"])
        backbones, implied = {name: earlier | backbone}, {"kind": "finetune", "backbone": name}
    members = [implied | params for params in stored["members"]]
    return stored | {
        "backbones": backbones,
        "members": members,
        "coefficients": [1 / count] * count,
    }


def todays_weights(stored: Stored, weights: list[Stored]) -> list[Stored]:
    """Return the content of a weights.pt with today's keys. `stored` is its model.json."""
    return list(map(without_resize_stage, weights)) if stored.get("blend") else weights


def without_resize_stage(weights: Stored) -> Stored:
    """Renumber the stages of a blend's network in format 4, whose first one resized the images."""
    return {
        re.sub(r"^stages\.(\d+)", lambda found: f"stages.{int(found[1]) - 1}", name): tensor
        for name, tensor in weights.items()
    }


def todays_metrics(stored: Stored, now: Stored) -> Stored:
    """Return a metrics.json with the keys of format 5. What an earlier one lacks is None.

    `now` has the study's "trials", "best" trial, "digest" and "folds", the "choices" of the call,
    and the "decision" of the stored model. From these it is told whether the file is of this job.
    """
    if stored["format"] >= 5:
        return stored
    stored = stored if stored["format"] == 4 else _in_format_4(stored, now)

    def counted(figures: Stored) -> Stored:
        return with_classes(figures, stored["classes"]) | {"cases": figures["images"]}

    return stored | {
        "target": "class",
        "unit": "image",
        "subgroups": {},
        "sites": None,
        "blends": [],
        "next_steps": [],
        "search": stored["search"] | {"choices": {"largest": False} | stored["search"]["choices"]},
        "finalists": [
            own | {"networks": own["trainings"], "merged_into": None} for own in stored["finalists"]
        ],
        "test": counted(stored["test"]),
        "test_by_patient": (pooled := stored["test_by_patient"])
        and with_classes(_with_recalls(pooled), stored["classes"]),
        "validation": counted(stored["validation"]),
        "baselines": {name: counted(own) for name, own in stored["baselines"].items()},
    }


def _in_format_4(stored: Stored, now: Stored) -> Stored:
    search, model, finalists = stored["search"], stored["model"], stored["finalists"]
    # The finalists of formats 1 and 2 always held the best trial.
    is_same = search["trials"] == now["trials"] and now["best"] in [f["trial"] for f in finalists]
    search = {"digest": now["digest"] if is_same else None, "time_limit": None} | search
    search |= {"choices": _choices(stored, now), "folds": now["folds"], "warnings": []}
    model = dict.fromkeys(("parameters", "latency_ms", "shares")) | model
    lacking = dict.fromkeys(("test_by_patient", "tuning", "wanted_sensitivity", "device"))
    return {**lacking, "limits": {}, **stored} | {
        "search": search,
        "model": model,
        "test": _with_recalls(stored["test"]),
        "validation": _with_recalls(stored["validation"]),
        "baselines": {name: _with_recalls(own) for name, own in stored["baselines"].items()},
        "finalists": [{"trainings": 1, "share": None, "recipe": ""} | own for own in finalists],
    }


def _choices(stored: Stored, now: Stored) -> Stored:
    """Return the call's choices, changed where they contradict how the stored model was made."""
    model, asked = stored["model"], now["choices"]
    made = {name: now["decision"].get(name) for name in ("positive", "sensitivity")}
    if "ensemble" in model or model["networks"] == 1 or not asked["ensemble"]:
        made["ensemble"] = model.get("ensemble", model["networks"] > 1)
    if asked["refit"] is not None:
        made["refit"] = model["refit"]
    if asked["finalists"] is not None:
        count = min(asked["finalists"], stored["search"]["trials"])
        is_same = not model.get("picked") and len(stored["finalists"]) == count
        made["finalists"] = asked["finalists"] if is_same else None
    return dict(asked | made)


def _with_recalls(figures: Stored) -> Stored:
    recalls = [
        row[at] / sum(row) if any(row) else None for at, row in enumerate(figures["confusion"])
    ]
    return {"recall": recalls, "recall_intervals": [None] * len(recalls)} | figures

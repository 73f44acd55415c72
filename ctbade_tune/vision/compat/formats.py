"""Keys that earlier releases' files lack."""

from __future__ import annotations

from dataclasses import asdict
from typing import Any

from ctbade_tune.vision.data.greys import Reading


def with_rules(description: dict[str, Any]) -> dict[str, Any]:
    if description["format"] < 3:
        description = description | {"reading": asdict(Reading(rules=1))}
    if backbone := description["backbone"]:
        earlier = {"rules": 1, "blueprint": None, "size": description["size"]}
        description = description | {"backbone": earlier | backbone}
    return {"blend": None} | description


def with_digest(metrics: dict[str, Any], trials: int, best: int, digest: str) -> dict[str, Any]:
    """Its finalists always held the best trial, so that and the count tell the same trials."""
    search = metrics["search"]
    if "digest" in search:
        return metrics
    same = search["trials"] == trials and best in [each["trial"] for each in metrics["finalists"]]
    return metrics | {"search": search | {"digest": digest if same else None}}

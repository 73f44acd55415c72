"""What the version numbers in stored files stand for.

With `training/joining.py`, this is the only way into `compat/`. It needs no torch.
"""

from __future__ import annotations

from typing import Any

from ctbade_tune.vision.compat import formats
from ctbade_tune.vision.compat.backbone_rules import EARLIER_BACKBONE_RULES
from ctbade_tune.vision.compat.first_rules.rules import FirstRules
from ctbade_tune.vision.data.reading.rules import ReadingRules
from ctbade_tune.vision.models.backbone_rules import BackboneRules


def reading_rules(version: int) -> ReadingRules:
    return FirstRules() if version == FirstRules.version else ReadingRules()


def backbone_rules(version: int) -> BackboneRules:
    return EARLIER_BACKBONE_RULES.get(version, BackboneRules())


def complete_description(stored: dict[str, Any]) -> dict[str, Any]:
    """A model.json with all the keys of today's format."""
    return formats.with_rules(stored)


def complete_metrics(stored: dict[str, Any], trials: int, best: int, digest: str) -> dict[str, Any]:
    """A metrics.json with the digest of its trials. The rest describes the study as it is now."""
    return formats.with_digest(stored, trials, best, digest)

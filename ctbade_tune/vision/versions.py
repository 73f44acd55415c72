"""This module says what the version numbers in stored files stand for.

With `setup/joining.py`, this is the only way into `compat/`. It needs no torch.
"""

from __future__ import annotations

from ctbade_tune.vision.compat.backbone_rules import EARLIER_BACKBONE_RULES
from ctbade_tune.vision.compat.first_rules.rules import FirstRules
from ctbade_tune.vision.compat.formats import todays_description, todays_metrics, todays_weights
from ctbade_tune.vision.data.reading.rules import ReadingRules
from ctbade_tune.vision.models.backbone_rules import BackboneRules

__all__ = [
    "backbone_rules",
    "reading_rules",
    "todays_description",
    "todays_metrics",
    "todays_weights",
]


def reading_rules(version: int) -> ReadingRules:
    return FirstRules() if version == FirstRules.version else ReadingRules()


def backbone_rules(version: int) -> BackboneRules:
    return EARLIER_BACKBONE_RULES.get(version, BackboneRules())

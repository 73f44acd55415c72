"""This module keeps the earlier backbone rules, and finds those that a study began with."""

from __future__ import annotations

import logging
from collections.abc import Collection
from contextlib import suppress
from dataclasses import replace
from typing import Protocol, Self, TypeVar

from ctbade_tune.vision.models.backbone_rules import BackboneRules

_THIRD = BackboneRules(
    3,
    whole_config=False,
    processor_file=False,
    attention_pooling=False,
    any_size=False,
    inspects_modules=False,
)
_SECOND = replace(_THIRD, version=2, by_watching=False)
_FIRST = replace(_SECOND, version=1, published_statistics=False, last_norm=False)

EARLIER_BACKBONE_RULES = {rules.version: rules for rules in (_THIRD, _SECOND, _FIRST)}

_log = logging.getLogger("ctbade_tune")


class _Cuttable(Protocol):
    """This stands for `Backbone`, which would bring torch into code that needs none."""

    name: str

    def digest(self) -> str: ...

    def under(self, rules: BackboneRules) -> Self: ...


_Backbone = TypeVar("_Backbone", bound=_Cuttable)


def as_it_began(backbone: _Backbone, digests: Collection[str]) -> _Backbone:
    """Return the backbone cut so that it has one of a study's digests, or else as it is."""
    if backbone.digest() in digests:
        return backbone
    # Version 3 fetched no processor_config.json, but read one that transformers had cached.
    for rules in *EARLIER_BACKBONE_RULES.values(), replace(_THIRD, processor_file=True):
        with suppress(ValueError):  # those rules refuse it, so the study was not made by them
            if (earlier := backbone.under(rules)).digest() in digests:
                _log.warning(
                    "the study keeps backbone %r as an earlier release read it; use a new run "
                    "folder for today's features and preprocessing",
                    backbone.name,
                )
                return earlier
    return backbone

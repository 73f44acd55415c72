"""A target is what a model predicts. Each has one file, and an entry in `TARGETS`.

This package needs no torch, so that images can be read, split and audited without it.
"""

from ctbade_tune.vision.targets.base import Target
from ctbade_tune.vision.targets.classes import Classes
from ctbade_tune.vision.targets.findings import Findings
from ctbade_tune.vision.targets.grades import Grades
from ctbade_tune.vision.targets.values import Values

__all__ = ["CLASS", "TARGETS", "Classes", "Findings", "Grades", "Values"]

# The names are the values of `target=`, and are stored in studies and models.
TARGETS: dict[str, type[Target]] = {kind.name: kind for kind in (Classes, Findings, Grades, Values)}
CLASS = Classes.name

"""The portfolio is a table of what won on the development sets. A job opens with its best rows.

`python -m benchmarks.classifiers.portfolio` writes it.
"""

from __future__ import annotations

import csv
import json
import math
import statistics
from collections import defaultdict
from collections.abc import Collection
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

from ctbade_tune.core.parameters import Params
from ctbade_tune.core.sources import SHIPPED
from ctbade_tune.core.space import configuration_key
from ctbade_tune.study.options.earlier.history import NamedHistory
from ctbade_tune.vision.data.cases import CaseSet

TABLE = Path(__file__).with_name("portfolio.csv")
SMALL = 100  # What suits images of fewer pixels a side does not suit larger ones.


class Row(NamedTuple):
    """A row gives one recipe's out-of-fold AUC on the set of that name and size."""

    images: str
    size: int
    params: Params
    auc: float


def read_rows(size: int) -> list[Row]:
    """Return the rows of the sets whose images are small, or large, as those of this size are."""
    with TABLE.open(encoding="utf-8", newline="") as file:
        lines = [{k: _value(v) for k, v in line.items() if v} for line in csv.DictReader(file)]
    rows = [Row(line.pop("images"), line.pop("size"), line, line.pop("auc")) for line in lines]
    return [row for row in rows if (row.size < SMALL) == (size < SMALL)]


def rows_for(size: int, backbones: Collection[str]) -> list[Row]:
    """Return the rows for images of this size that need no other backbone than these."""
    return [row for row in read_rows(size) if row.params.get("backbone") in (None, *backbones)]


def _value(text: str) -> Any:
    with suppress(ValueError):
        return json.loads(text)
    return text


def ranked_recipes(rows: list[Row]) -> list[Params]:
    """Rank the recipes by the geometric mean of 1 - AUC. Their `steps` are left to the budget."""
    errors, recipes = defaultdict(list), {}
    for row in rows:
        recipe = {name: value for name, value in row.params.items() if name != "steps"}
        recipes[key := configuration_key(recipe)] = recipe
        errors[key].append(math.log(1.001 - row.auc))
    return [recipes[key] for key in sorted(errors, key=lambda key: statistics.mean(errors[key]))]


def recipes_for_stacks(cases: CaseSet, backbones: Collection[str]) -> list[Params]:
    """Return a recipe of each kind for volumes or patients, of which the table has none.

    They see every slice, and the opening lowers that where the time is short. Their values did
    best on the development folds of VesselMNIST3D and of stacks of lung nodules.
    """
    side, is_3d = min(cases.size, 112), cases.are_solid and cases.are_continuous
    head = {"kind": "head", "resolution": side, "axes": 3 if is_3d else 1}
    in_2d = {"resolution": side, "rotation": True, "augmentation": 0.1}
    in_3d = {"resolution": side, "mirror": False, "augmentation": 0.3, "batch_size": 16}
    return [
        *(head | {"backbone": name} for name in backbones),
        in_2d | {"kind": "scratch", "depth": 4, "lr": 6e-3},
        *([in_3d | {"kind": "scratch3d", "lr": 6e-3}] if is_3d else []),
        *(in_2d | {"kind": "finetune", "backbone": name, "lr": 2e-3} for name in [*backbones][:1]),
    ]


def as_history(rows: list[Row]) -> NamedHistory:
    import pandas as pd

    table = pd.DataFrame([{**r.params, "auc": r.auc, "experiment_id": r.images} for r in rows])
    return NamedHistory(table, "auc", "maximize", SHIPPED)

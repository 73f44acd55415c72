"""What won on the development sets: the table that every "auto" study learns from and opens with.

`python -m benchmarks.classifiers.portfolio` writes it.
"""

from __future__ import annotations

import csv
import json
import math
import statistics
from collections import defaultdict
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

from ctbade_tune.core.parameters import Params
from ctbade_tune.core.space import configuration_key
from ctbade_tune.study.options.earlier.history import NamedHistory

TABLE = Path(__file__).with_name("portfolio.csv")
NAME = "the shipped portfolio"
SMALL = 100  # pixels; what suits smaller images does not suit larger ones


class Row(NamedTuple):
    images: str
    size: int
    params: Params
    auc: float  # out of fold


def read_rows(size: int) -> list[Row]:
    """Of the sets whose images are, like these, small or large."""
    with TABLE.open(encoding="utf-8", newline="") as file:
        lines = [{k: _value(v) for k, v in line.items() if v} for line in csv.DictReader(file)]
    rows = [Row(each.pop("images"), each.pop("size"), each, each.pop("auc")) for each in lines]
    return [row for row in rows if (row.size < SMALL) == (size < SMALL)]


def _value(text: str) -> Any:
    with suppress(ValueError):
        return json.loads(text)
    return text


def ranked_recipes(rows: list[Row]) -> list[Params]:
    """Best first, by the geometric mean of 1 - AUC. Without `steps`, which follow the time."""
    errors, recipes = defaultdict(list), {}
    for row in rows:
        recipe = {name: value for name, value in row.params.items() if name != "steps"}
        recipes[key := configuration_key(recipe)] = recipe
        errors[key].append(math.log(1.001 - row.auc))
    return [recipes[key] for key in sorted(errors, key=lambda key: statistics.mean(errors[key]))]


def as_history(rows: list[Row]) -> NamedHistory:
    import pandas as pd

    table = pd.DataFrame([{**r.params, "auc": r.auc, "experiment_id": r.images} for r in rows])
    return NamedHistory(table, "auc", "maximize", NAME)

"""The MLflow model answers with a column of probabilities for each class, and the prediction."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from pandas import DataFrame

from ctbade_tune.core.parameters import Floats
from ctbade_tune.vision.models.model import Classifier
from ctbade_tune.vision.targets.base import answer_text

_ON_NUMBERS = (
    "to_numpy", "__array__", "__array_ufunc__", "idxmax", "idxmin", "max", "min", "sum", "mean",
    "median", "std", "var", "quantile", "rank", "clip", "dot", "__matmul__", "add", "sub", "mul",
    "div", "gt", "ge", "lt", "le", "__add__", "__radd__", "__sub__", "__rsub__", "__mul__",
    "__rmul__", "__truediv__", "__pow__", "__neg__", "__gt__", "__ge__", "__lt__", "__le__",
)  # fmt: skip
# pandas writes these with `values` or `to_numpy`, which must then have every column.
_ON_ALL = ("iterrows", "apply", "agg", "aggregate", "transform", "transpose", "stack")


def decision_column(classes: list[str]) -> str:
    name = "prediction"
    while name in classes:
        name += "_"
    return name


def table_of(predictions: Floats, model: Classifier, decides: bool) -> Any:
    if not model.labelling.has_probabilities:
        return DataFrame(predictions, columns=[decision_column([])])
    table = DataFrame(predictions, columns=model.classes)
    if not decides:
        return table
    answers, name = _Answers(table), decision_column(model.classes)
    answers[name] = list(map(answer_text, model.answers(predictions)))
    answers._decided = name
    return answers


class _Answers(DataFrame):  # type: ignore[misc]
    """A table whose numbers are its probabilities alone, so `to_numpy()` and `idxmax` work.

    What is derived from it is a plain DataFrame.
    """

    _decided = ""  # This is the name of the column with the decided class.

    @property
    def values(self) -> Any:
        return _numbers(self).values

    def __reduce__(self) -> Any:
        """Pickle as a plain DataFrame, which opens where this class is not installed."""
        return DataFrame, (DataFrame(self),)


def _numbers(table: Any) -> Any:
    if not isinstance(table, _Answers):
        return table
    return table.drop(columns=table._decided, errors="ignore")


def _on_numbers(name: str) -> Callable[..., Any]:
    return lambda *tables, **options: getattr(DataFrame, name)(*map(_numbers, tables), **options)


def _on_all(name: str) -> Callable[..., Any]:
    return lambda table, *more, **options: getattr(DataFrame(table), name)(*more, **options)


for _name in (*_ON_NUMBERS, *_ON_ALL):
    setattr(_Answers, _name, _on_all(_name) if _name in _ON_ALL else _on_numbers(_name))

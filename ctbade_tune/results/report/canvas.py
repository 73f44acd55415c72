"""Figures are made without pyplot, so that the host's backend and open figures are untouched."""

from __future__ import annotations

import base64
import io
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from ctbade_tune.results.report.tables import short

BLUE, ORANGE, GREY, RED = "#1f66a8", "#e08214", "#9aa3ad", "#c0392b"
_WIDTH = 4.2  # At this many inches a figure's text can still be read on a phone.


class _ShownFigure(Figure):
    """A notebook displays this figure even though pyplot was never imported."""

    def _repr_png_(self) -> bytes:
        return png(self)


def canvas(title: str, height: float = 3.7) -> tuple[Figure, Any]:
    """Return a new figure and its one set of axes."""
    figure, [axes] = panels(title, 1, height)
    return figure, axes


def panels(title: str, count: int, height: float) -> tuple[Figure, list[Any]]:
    """Return a figure and `count` axes, one below the other, each `height` inches high."""
    figure = _ShownFigure(figsize=(_WIDTH, height * count), layout="constrained")
    all_axes = [figure.add_subplot(count, 1, index + 1) for index in range(count)]
    all_axes[0].set_title(title, loc="left", fontsize=11, fontweight="bold")
    for axes in all_axes:
        axes.spines[["top", "right"]].set_visible(False)
    return figure, all_axes


def shared_legend(figure: Figure) -> None:
    """Add one legend below all the panels, with each label once."""
    entries: dict[str, Any] = {}
    for axes in figure.axes:
        handles, labels = axes.get_legend_handles_labels()
        entries.update(zip(labels, handles, strict=True))
    if entries:
        style: dict[str, Any] = {"columnspacing": 1, "handletextpad": 0.3, "fontsize": 9}
        place: dict[str, Any] = {"loc": "outside lower center", "ncols": 3, "frameon": False}
        figure.legend(entries.values(), entries, **place, **style)


def fit_scale(set_scale: Callable[..., None], values: list[float], span: float = 100) -> None:
    """Switch an axis to a log scale if its values differ widely, as diverged losses do.

    Positive values get one if the largest exceeds `span` times the smallest. Otherwise the scale is
    symlog if the largest magnitude exceeds 100 times the median.
    """
    sizes = np.abs(values)
    if min(values) > 0 and sizes.max() > span * sizes.min():
        set_scale("log")
    elif sizes.max() > 100 * np.median(sizes) > 0:
        set_scale("symlog", linthresh=np.median(sizes))


def literal(value: object, longest: int = 40) -> str:
    """Return the value as short text, escaped so that Matplotlib does not read it as mathtext."""
    return short(value, longest).replace("$", r"\$")


def say_empty(axes: Any, reason: str) -> None:
    """Write on the axes why there is nothing to plot."""
    axes.text(0.5, 0.5, reason, ha="center", color="#555", transform=axes.transAxes)
    axes.set(xticks=[], yticks=[])


def png(figure: Figure) -> bytes:
    content = io.BytesIO()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # the page's tables have that text
        figure.savefig(content, format="png", dpi=130)
    return content.getvalue()


def data_url(png_bytes: bytes) -> str:
    return "data:image/png;base64," + base64.b64encode(png_bytes).decode()

"""A trial's learning curve becomes points in MLflow, each at the time when it was reported."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from ctbade_tune.study.tracking.outbox import Point, milliseconds

KEY = "curve"


def live_points(entries: Sequence[Sequence[Any]], logged: dict[int, float]) -> list[Point]:
    """Return the spool's new points, and add them to `logged`, which has MLflow's by epoch.

    An earlier release wrote no times, so its points wait until the trial ends.
    """
    latest = {entry[0]: entry for entry in entries if len(entry) == 3 and entry[0] not in logged}
    logged |= {epoch: value for epoch, value, _ in latest.values()}
    return [Point(KEY, value, milliseconds(at), epoch) for epoch, value, at in latest.values()]


def final_points(
    curve: Sequence[tuple[int, float]], logged: dict[int, float], started: float, ended: float
) -> list[Point]:
    """Return the points that MLflow lacks, or has with an earlier value.

    The journal has no time for each epoch, so they are spread over the trial's duration.
    """
    values, points = dict(curve), []
    for place, (epoch, value) in enumerate(values.items(), 1):
        if logged.get(epoch) != value:
            at = ended if epoch in logged else started + (ended - started) * place / len(values)
            points.append(Point(KEY, value, milliseconds(at), epoch))
    return points

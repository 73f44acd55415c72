"""These functions compute Pareto dominance, crowding distance and hypervolume.

A row holds one trial's losses, and less is better. Each takes a few lines, and is written here
because the libraries that offer it are whole optimisers.
"""

from __future__ import annotations

import numpy as np

from ctbade_tune.core.parameters import Floats, Ints, Mask

_BLOCK = 256  # rows compared at once, which bounds the memory
_MARGIN = 0.1
# A loss has diverged if it is this many times further from the best than the median loss is.
_DIVERGED = 1000


def dominates(one: Floats, other: Floats) -> Mask:
    """Return whether `one` is no worse than `other` in every objective, and better in some.

    Either argument may hold many rows.
    """
    return np.asarray((one <= other).all(axis=-1) & (one < other).any(axis=-1))


def dominators(rows: Floats) -> Ints:
    """Return how many rows dominate each row. The rows with 0 form the Pareto front."""
    blocks = np.split(rows, range(_BLOCK, len(rows), _BLOCK))
    return np.concatenate([dominates(rows, block[:, None]).sum(axis=1) for block in blocks])


def crowding(rows: Floats) -> Floats:
    """Return each row's crowding distance, which is infinite at the ends (Deb et al., 2002)."""
    distance = np.zeros(len(rows))
    for column in rows.T:
        order = np.argsort(column, kind="stable")
        ordered = column[order]
        distance[order[1:-1]] += (ordered[2:] - ordered[:-2]) / (ordered[-1] - ordered[0] or 1.0)
        distance[order[[0, -1]]] = np.inf
    return distance


def reference_point(rows: Floats) -> Floats:
    """Return a hypervolume reference point a little beyond the front and the median row.

    That way the whole front counts toward the volume, apart from diverged losses.
    """
    best, usual = rows.min(axis=0), np.median(rows, axis=0)
    front = rows[dominators(rows) == 0]
    # One diverged loss at the cheap end of the front would make all other differences vanish.
    sound = (front - best <= _DIVERGED * (usual - best)) | (usual == best)
    worst = np.maximum(np.where(sound, front, usual).max(axis=0), usual)
    reach = np.where(worst > best, worst - best, np.where(worst == 0, 1.0, np.abs(worst)))
    return np.asarray(worst + _MARGIN * reach)


def hypervolumes(rows: Floats, reference: Floats) -> Floats:
    """Return the volume between the front and `reference` after each row is added.

    A row of NaN adds nothing.
    """
    front, gains = rows[:0], np.zeros(len(rows))
    for index, row in enumerate(rows):
        if (row < reference).all() and not (front <= row).all(axis=1).any():
            shared = _volume(np.maximum(front, row), reference)
            gains[index] = max(np.prod(reference - row) - shared, 0.0)
            front = np.vstack([front[~dominates(row, front)], row])
    return gains.cumsum()


def _volume(rows: Floats, reference: Floats) -> float:
    """Return the volume that the rows dominate, summed over slices of the last objective."""
    rows = rows[np.argsort(rows[:, -1], kind="stable")]
    if rows.shape[1] == 2:
        areas = reference[0] - np.minimum.accumulate(rows[:, 0])
    else:
        areas = hypervolumes(rows[:, :-1], reference[:-1])
    return float(areas @ np.diff(rows[:, -1], append=reference[-1]))

"""The one training loop trains a network for each fold, and scores it on its held-out images."""

from __future__ import annotations

import itertools
from collections import defaultdict
from collections.abc import Callable, Iterator

import numpy as np

from ctbade_tune.core.parameters import Floats, Ints, Params
from ctbade_tune.vision.models.members import Architecture, Member
from ctbade_tune.vision.models.networks import Network
from ctbade_tune.vision.training.context import Folds, Report, Training, TrainingContext
from ctbade_tune.vision.training.feeds import Feed
from ctbade_tune.vision.training.fitting import Fit

# Trials of unequal length are never stopped, so their curves get only a few cheap points.
_GLANCES = 1, 4, 16, 64
_CHECKED_IMAGES = 8  # A refit has no held-out images, so a few of its own show a divergence.


def train_networks(
    context: TrainingContext,
    kind: Architecture,
    params: Params,
    folds: Folds,
    build: Callable[[], Network],
    feed: Feed,
    report: Report | None,
) -> Training:
    """Train networks to their last epoch, whose score is not the luckiest of many.

    Where a trial can be stopped early, its folds advance together. Otherwise they take turns, so
    that only one network is in memory.
    """
    pace, members = context.allowance.begin(params), list[Member]()
    if folds is None:
        rows = context.splits.development
        fit = Fit(context, build(), feed, params, rows, pace)
        for _ in range(context.max_epochs):
            fit.train_epoch()
        _finite(fit.outputs(rows[:_CHECKED_IMAGES]), context.max_epochs)
        return Training([_member(kind, params, fit)], context.blank_outputs())

    by_epoch = defaultdict[int, Floats](context.blank_outputs)
    final, trained_rows = context.blank_outputs(), np.isin(context.fold_of_row, folds)
    turns = [list(folds)] if context.equal_lengths else [[fold] for fold in folds]
    for done, turn in enumerate(turns):
        share = pace.part(len(turns) - done)
        splits = [context.splits.folds[fold] for fold in turn]
        fits = [Fit(context, build(), feed, params, rows, share) for rows, _ in splits]
        own_rows = np.isin(context.fold_of_row, turn)
        held_out = [rows for _, rows in splits]
        for epoch, is_last, outputs in _epochs(context, fits, held_out, report is not None):
            so_far = final if is_last else by_epoch[epoch]
            so_far[own_rows] = outputs
            if report and not np.isnan(so_far[trained_rows]).any():
                report(context.score(so_far), epoch)
        members += [_member(kind, params, fit) for fit in fits]
        del fits
    return Training(members, final)


def _epochs(
    context: TrainingContext, fits: list[Fit], held_out: list[Ints], has_curve: bool
) -> Iterator[tuple[int, bool, Floats]]:
    """Train, and yield each scored epoch, whether it is the last, and its held-out outputs."""
    for epoch in itertools.count(1):
        for fit in fits:
            fit.train_epoch()
        is_last = epoch == context.max_epochs or all(fit.done for fit in fits)
        is_exact = is_last or context.equal_lengths
        if is_last or (has_curve and (is_exact or epoch in _GLANCES)):
            parts = [fit.outputs(rows, is_exact) for fit, rows in zip(fits, held_out, strict=True)]
            yield epoch, is_last, _finite(np.concatenate(parts), epoch)
        if is_last:
            return


def _finite(outputs: Floats, epoch: int) -> Floats:
    if not np.isfinite(outputs).all():
        raise FloatingPointError(f"the training diverged to NaN in epoch {epoch}")
    return outputs


def _member(kind: Architecture, params: Params, fit: Fit) -> Member:
    """Return the trained network, with the `steps` that it ran if those are not its epochs'."""
    ran = {"steps": fit.steps_done} if "steps" in params or fit.was_hurried else {}
    return Member(kind, params | ran, fit.weights())

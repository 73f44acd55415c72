"""With this target each case has any number of findings, and some may be unknown for it."""

from __future__ import annotations

import json
import math
import re
from collections.abc import Collection, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import numpy as np
from scipy.optimize import minimize
from scipy.special import expit, logit

from ctbade_tune.core.parameters import Floats, Ints, Mask, Params
from ctbade_tune.typed import option
from ctbade_tune.vision.metrics import (
    Decision,
    evaluate,
    fit_decision,
    mean_auc,
    mean_auc_bounds,
    scorable,
)
from ctbade_tune.vision.metrics.resampling import with_intervals
from ctbade_tune.vision.targets.base import (
    BadLabel,
    Cases,
    Figures,
    Labels,
    Resampled,
    Rule,
    Target,
    Tensor,
    WantedRule,
    shares_of,
)

UNKNOWN = -1

Flags = dict[str, str]  # This maps a finding to its cell, which should be a key of `FLAGS`.
FLAGS = {
    **dict.fromkeys(("1", "1.0", "true", "yes"), 1),
    **dict.fromkeys(("0", "0.0", "false", "no"), 0),
    **dict.fromkeys(("-1", "-1.0", "", "na", "n/a", "nan", "null", "?"), UNKNOWN),
}

_NO_FINDING = re.compile(r"no[ _-]?findings?", re.IGNORECASE)
_GAIN = 2.0  # This makes a least-squares head about as confident as a network's logits.
_CASES, _POSITIVES = 285, 40  # So many held-out cases rank trials, with so many of a usual finding.
_OF_A_FINDING = (
    "auc", "sensitivity", "specificity", "f1", "ppv", "npv", "average_precision", "brier",
    "calibration_slope",
)  # fmt: skip
_NEVER = 2.0  # No probability reaches this threshold.


@dataclass(frozen=True)
class Thresholds:
    """This rule calibrates each finding's logit by itself, and calls it from its own threshold."""

    scales: Sequence[float]
    offsets: Sequence[float]
    thresholds: Sequence[float]

    def calibrated(self, outputs: Floats) -> Floats:
        return np.asarray(expit(outputs * np.array(self.scales) + np.array(self.offsets)))

    def calibrated_tensor(self, outputs: Tensor) -> Tensor:
        scales, offsets = outputs.new_tensor(self.scales), outputs.new_tensor(self.offsets)
        return (outputs * scales + offsets).sigmoid()

    def predict(self, predictions: Floats) -> Labels:
        return (predictions >= np.array(self.thresholds)).astype(np.int8)

    def facts(self, classes: Sequence[str]) -> dict[str, Any]:
        return {"thresholds": list(self.thresholds)}

    def agree(self, found: Floats, expected: Floats, tolerance: float) -> bool:
        return np.allclose(found, expected, rtol=10 * tolerance, atol=1e-6)


@dataclass(frozen=True)
class Findings(Target):
    """A label is a row of 1, 0 and -1 for unknown. An output is added to its finding's prior logit.

    Attributes:
        shares: each finding's share of the known labels that it is to learn.
    """

    shares: Sequence[float] = ()

    name, noun, rule = "findings", "findings", Thresholds
    metrics = ("auc",)
    # Rare findings want fewer features and a greater penalty, on the development folds of two sets.
    head_recipe: ClassVar[Params] = {"depths": 4, "pooling": "spread", "ridge": 2.0}

    @classmethod
    def read(cls, texts: Sequence[str], are_indexes: bool = False) -> tuple[list[str], Labels]:
        flags = flags_of(dict.fromkeys(texts))
        names = list(dict.fromkeys(name for own in flags.values() for name in own))
        if not any(text.startswith("{") for text in flags):  # Columns keep their order.
            names.sort(key=lambda name: (int(name) if name.isdecimal() else math.inf, name))
        if not names:
            raise BadLabel(texts[0], "neither this label nor any other names a finding")
        rows = {text: [_flag(text, own, name) for name in names] for text, own in flags.items()}
        return names, np.array([rows[text] for text in texts], dtype=np.int8)

    def answers(self, labels: Labels) -> list[Any]:
        return [[self.classes[at] for at in np.flatnonzero(row == 1).tolist()] for row in labels]

    def texts(self, labels: Labels) -> list[str]:
        return [flags_text(dict(zip(self.classes, row, strict=True))) for row in labels.tolist()]

    def unknowns(self, labels: Labels) -> list[list[str]] | None:
        return self.answers((labels == UNKNOWN).astype(np.int8)) if UNKNOWN in labels else None

    def counts(self, labels: Labels) -> dict[str, int]:
        return dict(zip(self.classes, (labels == 1).sum(axis=0).tolist(), strict=True))

    def describe(self, labels: Labels) -> list[str]:
        unknown = (labels == UNKNOWN).sum(axis=0)
        return [
            f"{name} ({count}, and {lacking} unknown)" if lacking else f"{name} ({count})"
            for (name, count), lacking in zip(self.counts(labels).items(), unknown, strict=True)
        ]

    def hint(self, labels: Labels) -> str | None:
        if self.width > 1 and ((labels == 1).sum(axis=1) == 1).all():
            return f"Each image has exactly one finding; try {option(target='class')}."
        if self.width > 1 and not (labels == 0).any():
            return (
                "A blank counts as unknown, and no finding is ever absent. If a blank means "
                f"absent, give {option(merge={'': '0'})}."
            )
        return None

    def strata(self, labels: Labels) -> Ints:
        """Put each case with its rarest finding, so that every split gets its share of those."""
        rarest_first = np.argsort((labels == 1).sum(axis=0), kind="stable")
        present = np.column_stack([labels[:, rarest_first] == 1, np.ones(len(labels), bool)])
        return np.asarray(present.argmax(axis=1))

    def lack(self, labels: Labels) -> str | None:
        is_lacking = not scorable(labels).any()
        return "no finding that is both present and absent" if is_lacking else None

    def contrast(self, labels: Labels) -> tuple[list[str], Ints]:
        most_even = int(np.minimum((labels == 1).sum(axis=0), (labels != 1).sum(axis=0)).argmax())
        name = self.classes[most_even]
        return [f"no {name}", name], (labels[:, most_even] == 1).astype(np.intp)

    def split_warnings(self, labels_by_split: Mapping[str, Labels]) -> list[str]:
        consequences = {"train": "cannot be learnt"}
        return [
            f"The {split} split has no positive case, or no negative one, of "
            f"{', '.join(map(repr, lacking[:20]))}, which "
            f"{consequences.get(split, 'its mean AUC leaves out')}."
            for split, labels in labels_by_split.items()
            if (lacking := self._unscorable(labels))
        ]

    def _unscorable(self, labels: Labels) -> list[str]:
        return [self.classes[at] for at in np.flatnonzero(~scorable(labels)).tolist()]

    def fitted_to(self, labels: Labels) -> Self:
        shares = ((labels == 1).sum(axis=0) + 0.5) / ((labels != UNKNOWN).sum(axis=0) + 1)
        return replace(self, shares=tuple(shares.tolist()))

    @property
    def _deviations(self) -> Floats:
        """These are the standard deviations of the findings' labels, which are small if rare."""
        return np.sqrt(np.multiply(self.shares, np.subtract(1, self.shares)))

    @property
    def _weights(self) -> Floats:
        """A rare finding's loss is small, so it weighs more, as each counts alike in the score."""
        return np.asarray(1 / self._deviations / (1 / self._deviations).sum())

    def encoded(self, labels: Labels) -> Floats:
        standardised = _GAIN * (labels - np.array(self.shares)) / self._deviations
        return np.where(labels == UNKNOWN, np.nan, standardised)

    def training_labels(self, labels: Labels) -> Labels:
        """Return each finding's label, weight and prior logit. An unknown one weighs nothing."""
        parts = labels == 1, (labels != UNKNOWN) * self._weights, logit(self.shares)
        return np.stack(np.broadcast_arrays(*parts), axis=1).astype(np.float32)

    def training_losses(self, outputs: Tensor, labels: Tensor, params: Params) -> Tensor:
        present, weights, priors = labels.unbind(1)
        logits, wanted = outputs + priors, present + params["label_smoothing"] * (0.5 - present)
        return (weights * (logits.logaddexp(logits * 0) - wanted * logits)).sum(1)

    def losses(self, outputs: Floats, labels: Labels) -> Floats:
        logits = outputs + logit(self.shares)
        losses = (np.logaddexp(logits, 0) - (labels == 1) * logits) * (labels != UNKNOWN)
        return np.asarray(losses @ self._weights * self.width)

    def family_shares(self, outputs: Floats, labels: Labels, is_useful: Mask) -> Floats:
        """Fit the shares. Each case has many labels, and a weak family would dilute the blend."""

        def loss(weights: Floats) -> float:
            return float(self.losses(np.tensordot(weights, outputs, 1), labels).sum())

        bounds = [(0.0, 2.0 if own else 0.0) for own in is_useful]
        return shares_of(minimize(loss, is_useful / is_useful.sum(), bounds=bounds).x, is_useful)

    def can_rank_trials(self, labels: Labels) -> bool:
        return bool(len(labels) >= _CASES and np.median((labels == 1).sum(axis=0)) >= _POSITIVES)

    def score(self, metric: str, outputs: Floats, labels: Labels) -> float:
        return mean_auc(labels, outputs)

    def check_wanted(self, positive: object, sensitivity: object) -> None:
        super().check_wanted(positive, None)  # A sensitivity is wanted of every finding.

    def uncalibrated(self) -> Rule:
        return Thresholds([1.0] * self.width, logit(self.shares).tolist(), list(self.shares))

    def calibrate(self, outputs: Floats, cases: Cases, wanted: WantedRule) -> Rule:
        fitted = []
        for own, labels, prior in zip(outputs.T, cases.labels.T, self.shares, strict=True):
            known = labels != UNKNOWN
            if len(np.unique(labels[known])) < 2:
                fitted.append((0.0, float(logit(prior)), _NEVER if prior <= 0.5 else 0.0))
                continue
            logits, own_labels = np.outer(own[known], (0, 1)), labels[known].astype(np.intp)
            rule = fit_decision(own_labels, logits, 1, wanted[1], cases.groups[known])
            fitted.append((rule.scale, float(np.diff(rule.offsets or ())[0]), rule.threshold or 0))
        return Thresholds(*map(list, zip(*fitted, strict=True)))

    def figures(self, predictions: Floats, cases: Cases, rule: Thresholds) -> Figures:
        bounds, left_out = self.resampled(predictions, cases, rule), self._unscorable(cases.labels)
        has_auc = len(left_out) < self.width
        mean = with_intervals(lambda *own: {"auc": bounds(*own)} if has_auc else {}, cases.groups)
        columns = zip(self.classes, predictions.T, cases.labels.T, rule.thresholds, strict=True)
        by_class = {
            name: _of_one(own, flags, cut, cases.groups) for name, own, flags, cut in columns
        }
        return {"auc": None, **mean, "left_out": left_out, "by_class": by_class}

    def baselines(self, learnt: Labels, cases: Cases) -> dict[str, Figures]:
        shares = np.tile(self.fitted_to(learnt).shares, (len(cases.labels), 1))
        return {"prevalence": self.figures(shares, cases, Thresholds((), (), [0.5] * self.width))}

    def resampled(self, predictions: Floats, cases: Cases, rule: Any) -> Resampled:
        return mean_auc_bounds(cases.labels, predictions)

    def examples(self, predictions: Floats, labels: Labels, rule: Any) -> tuple[Mask, Floats]:
        """Judge each case by the finding that `evidence_for` shows."""
        rows, shown = np.arange(len(labels)), self.evidence_for(predictions, rule).argmax(axis=1)
        called, own = rule.predict(predictions)[rows, shown], labels[rows, shown]
        return called == own, np.where(own == UNKNOWN, -np.inf, predictions[rows, shown])

    def evidence_for(self, predictions: Floats, rule: Thresholds) -> Floats:
        called_first = predictions + rule.predict(predictions)
        return np.asarray(np.eye(self.width)[called_first.argmax(axis=1)])


def _of_one(probabilities: Floats, labels: Labels, threshold: float, groups: Ints) -> Figures:
    """Return one finding's figures, on the cases for which it is known."""
    known, names = labels != UNKNOWN, _OF_A_FINDING
    counts = {"positives": int((labels == 1).sum()), "known": int(known.sum())}
    if not known.any():
        return {**dict.fromkeys(names), "intervals": {}, **counts}
    both = np.column_stack([1 - probabilities, probabilities])[known]
    rule = Decision(positive=1, threshold=threshold)
    found = evaluate(labels[known].astype(np.intp), both, rule, groups[known])
    intervals = {name: ends for name, ends in found["intervals"].items() if name in names}
    return {**{name: found[name] for name in names}, "intervals": intervals, **counts}


def flags_text(flags: Mapping[str, object]) -> str:
    """Return the one text that stands for a row of flags, which is a JSON object."""
    return json.dumps(flags, ensure_ascii=False)


def flags_of(texts: Collection[str]) -> dict[str, Flags]:
    """Return the findings that each text names, with their cells.

    A text is a list such as `A|B`, a JSON object such as `{"A": 1, "B": -1}`, or one lone flag.
    """
    if all(text.casefold() in FLAGS for text in texts):
        return {text: {"finding": text} for text in texts}
    lists = [text for text in texts if not text.startswith("{")]
    mark = next((mark for mark in "|;," if any(mark in text for text in lists)), None)
    words = {word for text in lists if " " in text for word in text.strip("[]").split()}
    # Spaces part findings only if those are numbers, or if most of them also stand alone.
    are_numbers = all(word.isdecimal() for word in words)
    if mark is None and (are_numbers or 2 * len(words.intersection(lists)) > len(words)):
        mark = " "
    return {text: _flags_in(text, mark or "|") for text in texts}


def _flags_in(text: str, mark: str) -> Flags:
    if text.startswith("{"):
        with suppress(ValueError, RecursionError):
            cells = json.loads(text).items()
            flags = {name: "" if cell is None else str(cell) for name, cell in cells}
            return {name: cell for name, cell in flags.items() if not _NO_FINDING.fullmatch(name)}
        raise BadLabel(text, f'{text!r:.80} is no JSON object such as {{"Mass": 1}}; mend it')
    items = [text] if _NO_FINDING.fullmatch(text) else text.split(mark)
    names = (item.strip("[]'\" ") for item in items)
    return {name: "1" for name in names if name and not _NO_FINDING.fullmatch(name)}


def _flag(text: str, flags: Flags, name: str) -> int:
    if (cell := flags.get(name, "0")).casefold() not in FLAGS:
        raise BadLabel(
            text,
            f"the finding {name!r} is {cell!r:.80}, and not 1, 0, or -1 or a blank for unknown. "
            f"Mend it, or say what it is, as with {option(merge={cell: '1'}):.120}. If "
            f"it is no finding, give {option(merge={name: ''}):.120}",
        )
    return FLAGS[cell.casefold()]

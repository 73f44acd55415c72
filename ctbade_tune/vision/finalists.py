"""After the search: train the best few again on fresh seeds, since a best score is partly luck."""

from __future__ import annotations

import hashlib
import shutil
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from scipy.special import log_softmax

from ctbade_tune.errors import StudyError
from ctbade_tune.files import replacing
from ctbade_tune.parameters import Floats, Params
from ctbade_tune.result import Result
from ctbade_tune.search.base import derive_rng
from ctbade_tune.space import configuration_key
from ctbade_tune.vision.metrics import fit_decision
from ctbade_tune.vision.model import DESCRIPTION, Classifier, read_model
from ctbade_tune.vision.trainer import ImageTrainer, Trained

_SEEDS = 2


@dataclass(frozen=True)
class Choices:
    """How the final model is made; `tune_classifier` documents them."""

    finalists: int
    ensemble: bool
    refit: bool
    positive: int | None


@dataclass(frozen=True)
class Selection:
    model: Classifier
    validation_logits: Floats
    untuned: Classifier
    finalists: list[dict[str, Any]]  # best first, by their fresh scores


def select(
    trainer: ImageTrainer, result: Result, choices: Choices, say: Callable[[str], None]
) -> Selection:
    """Reads validation images only."""
    store = _Retrainings(trainer, result, say)
    retrained = []
    for trial in result.best_trials():
        try:
            retrained.append((trial, [store.held_out(trial.params, n) for n in range(_SEEDS)]))
        except FloatingPointError:
            say(f"trial {trial.number} diverged on a fresh seed, and is passed over")
        if len(retrained) == choices.finalists:
            break
    if not retrained:
        raise StudyError("every complete trial diverged on a fresh seed; lower the range of lr")
    retrained.sort(key=lambda pair: -sum(run.score for run in pair[1]))
    chosen = retrained if choices.ensemble else [(retrained[0][0], retrained[0][1][:1])]
    model, logits = _calibrated(trainer, [run for _, runs in chosen for run in runs], choices)
    if choices.refit:
        members = [
            member
            for trial, runs in chosen
            for repeat in range(len(runs))
            for member in store.on_all(trial.params, repeat).members
        ]
        model = replace(model, members=members)
    untuned, _ = _calibrated(trainer, [store.held_out(trainer.defaults, 0)], choices)
    store.remove_unused()
    finalists = [
        {
            "trial": trial.number,
            "params": trial.params,
            "search_score": trial.value,
            "fresh_scores": [run.score for run in runs],
        }
        for trial, runs in retrained
    ]
    return Selection(model, logits, untuned, finalists)


def _calibrated(
    trainer: ImageTrainer, runs: list[Trained], choices: Choices
) -> tuple[Classifier, Floats]:
    logits = np.mean([log_softmax(run.logits, axis=1) for run in runs], axis=0)
    labels = trainer.data.labels[trainer.splits.validation]
    model = trainer._classifier([member for run in runs for member in run.members])
    return replace(model, decision=fit_decision(labels, logits, choices.positive)), logits


class _Retrainings:
    """Kept in the run folder, so that a resumed call pays for none of them twice."""

    def __init__(self, trainer: ImageTrainer, result: Result, say: Callable[[str], None]) -> None:
        self._trainer, self._seed, self._say = trainer, result.seed, say
        self._root = result.run_dir / "trials" / "retrained"
        self._used: set[Path] = set()

    def held_out(self, params: Params, repeat: int) -> Trained:
        return self._get("held-out", params, repeat, self._trainer._train)

    def on_all(self, params: Params, repeat: int) -> Trained:
        def train(params: Params, seed: int) -> Trained:
            return Trained(np.nan, [self._trainer._train_on_all(params, seed)], np.empty(0))

        return self._get("refit", params, repeat, train)

    def remove_unused(self) -> None:
        for folder in set(self._root.iterdir()) - self._used:
            shutil.rmtree(folder, ignore_errors=True)

    def _get(
        self, kind: str, params: Params, repeat: int, train: Callable[[Params, int], Trained]
    ) -> Trained:
        trainer = self._trainer
        key = hashlib.sha256(configuration_key(trainer.defaults | params).encode()).hexdigest()[:12]
        folder = self._root / f"{kind}-{key}-{repeat}"
        self._used.add(folder)
        if not (folder / DESCRIPTION).exists():  # written last
            seed = int(derive_rng(self._seed, folder.name).integers(2**31))
            trained = train(params, seed)
            with replacing(folder / "validation.npy") as partial:
                np.save(partial, trained.logits)
            trainer._classifier(trained.members).save(folder)
            score = "" if kind == "refit" else f": validation {trainer.metric} {trained.score:.4f}"
            self._say(f"retraining {len(self._used)} ({kind}){score}")
        logits = np.load(folder / "validation.npy")
        score_now = trainer._score(logits) if logits.size else np.nan
        return Trained(score_now, read_model(folder)[0].members, logits)

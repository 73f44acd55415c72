"""After the search: which trainings the final model is made of. It reads no test image."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from typing import NamedTuple

from ctbade_tune.classifier.one_recipe import greedy
from ctbade_tune.classifier.one_recipe.retraining import Retraining, Retrainings
from ctbade_tune.classifier.stored import finished_finalists
from ctbade_tune.core.records import TrialRecord
from ctbade_tune.errors import StudyError
from ctbade_tune.results.findings import findings_of
from ctbade_tune.results.result import Result
from ctbade_tune.vision.models.cost import COSTS
from ctbade_tune.vision.training.runner import Trained, TrainingRunner

_SEEDS = 2


class Entry(NamedTuple):
    """A training of a trial's configuration that has not seen the validation images."""

    trial: TrialRecord
    repeat: int
    run: Trained
    fresh: bool = True  # else it is the trial's own

    @property
    def job(self) -> Retraining:
        return Retraining(self.trial.params, self.repeat)


def own_entry(
    runner: TrainingRunner, result: Result, trial: TrialRecord, weights: bool = True
) -> Entry | None:
    """None if the trial's files are gone, or the trainer's defaults have been edited since."""
    run = runner.load(result.directory_of(trial), weights)
    same = run and run.members[0].params == runner.defaults | trial.params
    return Entry(trial, 0, run, fresh=False) if run and same else None


def picked_from_trials(
    runner: TrainingRunner, result: Result, store: Retrainings, single: bool, refit: bool
) -> list[Entry]:
    """The recommended trial, and those that go best with it. Fresh seeds fill a small pool."""
    trials = _candidates(runner, result)
    owns = (own_entry(runner, result, trial, weights=single) for trial in trials)
    pool = [entry for entry in itertools.islice(owns, 1 if single else None) if entry]
    if not pool or pool[0].trial is not trials[0]:
        pool = _on_fresh_seeds(trials, 1, store, seeds=1) + pool
    if single:
        return pool[:1]
    leader = pool[0].trial
    repeats = [
        n for n in range(1, greedy.FEWEST - len(pool) + 1) if _fits(result, [leader] * (n + 1))
    ]
    runs = store.get([Retraining(leader.params, repeat) for repeat in repeats])
    pool += [Entry(leader, n, run) for n, run in zip(repeats, runs, strict=True) if run]
    logits = [entry.run.outputs(refit) for entry in pool]
    labels = runner.data.labels[runner.splits.validation]
    places = greedy.pick(logits, labels, lambda some: _fits(result, [pool[i].trial for i in some]))
    picked = [pool[place] for place in places]  # only now their weights, which may be large
    return [
        each if each.fresh else own_entry(runner, result, each.trial) or each for each in picked
    ]


def retrained(
    runner: TrainingRunner, result: Result, store: Retrainings, count: int
) -> list[Entry]:
    """The leading trials on fresh seeds, best first, since a best score is partly luck."""
    return _on_fresh_seeds(_candidates(runner, result), count, store, _SEEDS)


def within_limits(result: Result, entries: Sequence[Entry]) -> list[Entry]:
    """In their order, each that there is still room for."""
    kept: list[Entry] = []
    for entry in entries:
        kept += [entry] * _fits(result, [each.trial for each in (*kept, entry)])
    return kept


def _fits(result: Result, trials: Sequence[TrialRecord]) -> bool:
    """Whether their networks together are as small and as quick as the limits ask."""
    most = {name: result.limits.get(name, (None, None))[1] for name in COSTS}
    return all(
        limit is None or sum(trial.metrics[name] for trial in trials) <= limit
        for name, limit in most.items()
    )


def _candidates(runner: TrainingRunner, result: Result) -> list[TrialRecord]:
    """The recommended trial, then the others of its backbone. A finished job keeps its order."""
    if result.goal.objectives:
        ranking = sorted(result.goal.ranked(result.trials), key=lambda t: t.loss(result.goal.first))
    else:
        ranking = findings_of(result).ranking
    earlier = finished_finalists(result)
    ranking.sort(key=lambda trial: [*earlier, trial.number].index(trial.number))
    backbones = [runner.recipe.backbone(runner.defaults | trial.params) for trial in ranking]
    return [trial for trial, its in zip(ranking, backbones, strict=True) if its is backbones[0]]


def _on_fresh_seeds(
    trials: list[TrialRecord], count: int, store: Retrainings, seeds: int
) -> list[Entry]:
    """Of the first `count` trials that diverge on no seed, ordered by those scores."""
    finalists: list[list[Entry]] = []
    while trials and (seats := count - len(finalists)):
        entrants, trials = trials[:seats], trials[seats:]
        runs = iter(store.get([Retraining(t.params, n) for t in entrants for n in range(seeds)]))
        for trial in entrants:
            entries = [Entry(trial, n, run) for n in range(seeds) if (run := next(runs))]
            finalists += [entries] * (len(entries) == seeds)
    if not finalists:
        raise StudyError("every complete trial diverged on a fresh seed; lower the range of lr")
    finalists.sort(key=lambda entries: -sum(entry.run.score for entry in entries))
    return [entry for entries in finalists for entry in entries]

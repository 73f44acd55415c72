"""`Selector` decides which trials make the model, and what they lack. It reads no test image."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple

import numpy as np

from ctbade_tune.classifier.blending import MOST_OF_A_FAMILY, Blender
from ctbade_tune.classifier.candidates import Candidate, Shelf
from ctbade_tune.classifier.choices import Choices
from ctbade_tune.classifier.costs import CostModel
from ctbade_tune.classifier.retraining import FRESH_SEED, FURTHER_FOLD, REFIT, Retraining
from ctbade_tune.classifier.trimming import (
    MOST_NETWORKS,
    NEGLIGIBLE_WORK,
    Network,
    Step,
    each_alone,
    path_of,
    smallest_within_noise,
)
from ctbade_tune.results.findings import findings_of
from ctbade_tune.results.result import Result
from ctbade_tune.vision.kinds.base import family
from ctbade_tune.vision.models.cost import COSTS
from ctbade_tune.vision.runner import Runner
from ctbade_tune.vision.targets.base import direction_of

_SEEDS_OF_A_FINALIST = 2
_WORK_OF_A_CALL = 7e7  # Even the smallest network takes as long as so many multiply-adds.
_FOR_COPIES = 0.15  # Further copies of its networks may add this share to a small model's work.


class Part(NamedTuple):
    """A part is a candidate in a blend, with up to so many of its `networks`.

    The shares of a blend's parts add up to 1, and `scale` is the inverse of a temperature.
    """

    candidate: Candidate
    share: float
    scale: float
    networks: int


class Blend(NamedTuple):
    """A blend has its parts, best first, and the `blender` that chose them from the `pool`.

    `options` are the larger and smaller blends that were weighed, each with its held-out score.
    `lacks_networks` says that a better blend would need weights which the folder no longer has.
    """

    parts: list[Part]
    pool: list[Candidate]
    blender: Blender
    options: Sequence[tuple[list[Part], float]] = ()
    lacks_networks: bool = False


@dataclass(frozen=True)
class Selector:
    """`families` are in the portfolio's order, and the first trial of the best is the untuned one.

    Without any, the trainer's defaults are the untuned configuration.
    """

    runner: Runner
    choices: Choices
    costs: CostModel
    families: Sequence[tuple[str, str]]
    most_testing_seconds: float
    _trimmed: dict[object, tuple[list[Step], Step]] = field(default_factory=dict)

    def tuned(self, result: Result) -> Blend | None:
        """Return the best blend within the limits, or None if no trial has its networks."""
        pool = self._pool(result)
        wanted = self._best_blend(result, pool)
        if not wanted or all(self._is_ready(part.candidate) for part in wanted.parts):
            return wanted
        blend = self._best_blend(result, list(filter(self._is_ready, pool)))
        return blend and blend._replace(lacks_networks=True)

    def _best_blend(self, result: Result, pool: list[Candidate]) -> Blend | None:
        pool = [candidate for candidate in pool if candidate.seeds]
        options: list[tuple[list[Part], float]] = []
        if pool and self.wants_a_small_model:
            pool, options = self._trim(pool)
        elif not self.choices.ensemble:
            pool = pool[:1]
        while pool:
            blend = self._blend(pool)
            parts = self._with_copies(self._with_seeds(blend.parts))
            while not self._fits(result, parts) and any(part.networks > 1 for part in parts):
                several = (at for at, part in enumerate(parts) if part.networks > 1)
                at = min(several, key=lambda at: parts[at].share / parts[at].networks)
                parts = _grown(parts, parts[at].candidate, -1)
            if self._fits(result, parts) or len(parts) == 1:
                return blend._replace(parts=parts, options=options)
            pool.remove(parts[-1].candidate)
        return None

    def _trim(
        self, pool: list[Candidate]
    ) -> tuple[list[Candidate], list[tuple[list[Part], float]]]:
        """Return the candidates of the smallest blend within noise, and all that were weighed."""
        runner, parts = self.runner, self._blend(pool).parts
        pool = [part.candidate for part in parts]
        # Most trials do not enter the blend, and the budget asks again after each.
        key = tuple((c.trial and c.trial.number, c.searched_outputs.tobytes()) for c in pool)
        if key not in self._trimmed:
            merged, blender = defaultdict[object, list[int]](list), self._blender(pool)
            for place, candidate in enumerate(pool):
                merged[self._merge_key(candidate) or candidate].append(place)
            networks = [
                Network(places, max(self._work(pool[place]) for place in places))
                for places in merged.values()
            ]
            path = (path_of if self.choices.ensemble else each_alone)(blender, networks)
            groups = runner.splits.groups[runner.splits.validation]
            self._trimmed.clear()
            self._trimmed[key] = path, smallest_within_noise(path, blender, groups)
        path, chosen = self._trimmed[key]
        options = [([parts[at] for at in s.places], runner.score(s.outputs)) for s in path]
        return [pool[place] for place in chosen.places], options

    def untuned(self, result: Result, tuned: Blend) -> Blend | None:
        """Return the untuned model. Where seeds add networks, it gets as many as the tuned one."""
        if not (candidate := self.untuned_candidate(result)) or not self._is_ready(candidate):
            return None
        blend = self._blend([candidate])
        if self._has_one_fold:
            networks = sum(part.networks for part in tuned.parts)
            return blend._replace(parts=[blend.parts[0]._replace(networks=networks)])
        return blend._replace(parts=self._with_copies(blend.parts))

    def untuned_candidate(self, result: Result) -> Candidate | None:
        shelf, completed = Shelf(self.runner, result), self.runner.completed
        if not self.families:
            trials = (trial for trial in result.trials if completed(trial.params) == completed({}))
            return shelf.candidate(next(trials, None))
        for wanted in self.families:
            trials = (
                trial for trial in result.trials if self.runner.family(trial.params) == wanted
            )
            if (first := next(trials, None)) and (candidate := shelf.candidate(first)).seeds:
                return candidate
        return None

    def wanted_trainings(self, result: Result) -> list[Retraining]:
        """Return the trainings that the two models still lack, with the most useful first."""
        pool, jobs = self._pool(result), list[Retraining]()
        if self.choices.finalists:
            seeds = range(_SEEDS_OF_A_FINALIST)
            jobs = [finalist.retraining(FRESH_SEED, n, True) for finalist in pool for n in seeds]
        elif pool and not pool[0].seeds:
            # Its files were not kept, or it was copied from elsewhere.
            jobs = [pool[0].retraining(FRESH_SEED, 0, not any(other.seeds for other in pool))]
        jobs = [job for job in jobs if not job.folder.exists()]
        if not any(job.is_essential for job in jobs) and (tuned := self._best_blend(result, pool)):
            jobs += self._replacements(tuned.parts, not any(map(self._is_ready, pool)))
            jobs += [*self._repeats(tuned.parts), *self._extras(result, tuned.parts)]
            if untuned := self.untuned(result, tuned):
                jobs += self._repeats(untuned.parts)
            elif candidate := self.untuned_candidate(result):
                jobs.append(candidate.retraining(FRESH_SEED, len(candidate.seeds)))
        firsts = {job.folder: job for job in reversed(jobs)}
        return [job for job in jobs if firsts[job.folder] is job and not job.folder.exists()]

    def testing_seconds(self, result: Result) -> float:
        """Return the seconds for both models, as they stand, to predict the test split."""
        if not (tuned := self.tuned(result)):
            return 0.0
        untuned = self.untuned(result, tuned)
        return self.total([*tuned.parts, *(untuned.parts if untuned else [])], self._testing)

    def total(self, parts: Iterable[Part], cost: Callable[[Candidate], float]) -> float:
        """Add up a cost of one network over the parts. Those that merge into one count once."""
        costs: dict[object, float] = {}
        for candidate, _, _, networks in parts:
            key = self._merge_key(candidate)
            own = cost(candidate) * (1 if key else networks)
            costs[key or candidate] = max(own, costs.get(key or candidate, 0.0))
        return float(sum(costs.values()))

    def logged_cost(self, name: str, candidate: Candidate) -> float:
        """Return the parameters or the latency of one network, or NaN if its trial logged none."""
        logged = candidate.trial.metrics.get(name, math.nan) if candidate.trial else math.nan
        return logged / self.runner.networks_priced

    def _pool(self, result: Result) -> list[Candidate]:
        """Return the candidates, best first. Some may have no networks yet."""
        shelf, count = Shelf(self.runner, result), self.choices.finalists
        trials, family_of = shelf.ranked(), self.runner.family
        if (count or not self.choices.ensemble) and not result.goal.objectives:
            trials = findings_of(result).ranking or trials  # That ranking allows for luck.
        if any(backbone.own for backbone in self.runner.backbones.values()):
            # A saved model is handed one backbone of the user's own, so it can have no other.
            trials = [
                trial for trial in trials if family_of(trial.params) == family_of(trials[0].params)
            ]
        pool: list[Candidate] = []
        for trial in trials:
            candidate = shelf.candidate(trial, _SEEDS_OF_A_FINALIST if count else 0)
            needed = _SEEDS_OF_A_FINALIST if count else 0 if candidate.seeds else 1
            if not candidate.has_diverged(needed):
                pool.append(candidate)
            if len(pool) == count:
                break
        is_rising = direction_of(self.runner.metric) == "maximize"
        return sorted(pool, key=self._fresh_score, reverse=is_rising) if count else pool

    def _fresh_score(self, candidate: Candidate) -> float:
        return sum(self.runner.score(kept.outputs) for kept in candidate.seeds)

    def _blender(self, pool: list[Candidate]) -> Blender:
        target, labels = self.runner.target, self.runner.validation_labels
        outputs = np.array([candidate.searched_outputs for candidate in pool])
        if self.choices.finalists:  # They all get the same share.
            return Blender(target, outputs, range(len(pool)), labels, 0.0)
        return Blender(target, outputs, [family(candidate.params) for candidate in pool], labels)

    def _blend(self, pool: list[Candidate]) -> Blend:
        blender = self._blender(pool)
        shares, scales = blender.fit(np.ones(len(blender.labels), bool))
        parts = [
            Part(candidate, float(share), float(scale), self._networks_of(candidate))
            for candidate, share, scale in zip(pool, shares, scales, strict=True)
            if share
        ]
        return Blend(sorted(parts, key=lambda part: -part.share), pool, blender)

    def _networks_of(self, candidate: Candidate) -> int:
        choices, is_lone = self.choices, self.wants_a_small_model or self._has_one_fold
        if not choices.ensemble or (is_lone and not choices.finalists):
            return 1
        if self._pays_for_refits and candidate.refits:
            return len(candidate.refits) + sum(
                len(kept.networks) for kept in candidate.seeds[len(candidate.refits) :]
            )
        return max(candidate.networks(choices.takes_refits), 1)

    def _with_copies(self, parts: list[Part]) -> list[Part]:
        """Add other folds' networks to a small model, as far as they hardly slow it down.

        Held-out outputs are each one network's, so they cannot show what such averaging gains.
        """
        if not (self.wants_a_small_model and self.choices.ensemble) or self._pays_for_refits:
            return parts
        most = max((1 + _FOR_COPIES) * self.total(parts, self._work), NEGLIGIBLE_WORK)
        while self.total(parts, lambda _: 1) < MOST_NETWORKS:
            wanting = [
                part
                for part in parts
                if part.networks < part.candidate.networks(self.choices.takes_refits)
                and self.total(_grown(parts, part.candidate, 1), self._work) <= most
            ]
            if not wanting:
                break
            parts = _grown(parts, max(wanting, key=lambda p: p.share / p.networks).candidate, 1)
        return parts

    def _with_seeds(self, parts: list[Part]) -> list[Part]:
        """Where there are no further folds, add fresh seeds until the blend has a few networks."""
        if self._has_one_fold and self.choices.ensemble and not self.choices.finalists:
            for _ in range(MOST_OF_A_FAMILY - len(parts)):
                parts = _grown(parts, max(parts, key=lambda p: p.share / p.networks).candidate, 1)
        return parts

    def _replacements(self, parts: list[Part], is_essential: bool) -> Iterator[Retraining]:
        """Yield a training for each part whose weights an earlier call has removed."""
        for candidate, *_ in parts:
            if not self._is_ready(candidate):
                if self.choices.takes_refits and self.wants_a_small_model:
                    yield candidate.retraining(REFIT, 0, is_essential)
                else:
                    yield candidate.retraining(FRESH_SEED, len(candidate.seeds), is_essential)

    def _extras(self, result: Result, parts: list[Part]) -> Iterator[Retraining]:
        """Yield the trainings that would improve the model, though it can do without them."""
        jobs: Iterable[Retraining] = ()
        if not self.wants_a_small_model:
            jobs = self._further_folds(result, parts)
        elif self.choices.takes_refits:  # One network that has seen all images replaces the folds'.
            jobs = (p.candidate.retraining(REFIT, 0) for p in parts if not p.candidate.refits)
        return (job._replace(is_extra=True) for job in jobs)

    def _repeats(self, parts: list[Part]) -> Iterator[Retraining]:
        """Yield the refits, or else the fresh seeds, that give the parts their networks."""
        refits = self._pays_for_refits
        for candidate, _, _, networks in parts:
            wanted = networks if self._has_one_fold else min(networks, len(candidate.seeds))
            if refits and len(candidate.refits) < wanted:
                yield from (candidate.retraining(REFIT, number) for number in range(wanted))
            elif not refits and len(candidate.seeds) < wanted:
                yield from (candidate.retraining(FRESH_SEED, number) for number in range(1, wanted))

    def _further_folds(self, result: Result, parts: list[Part]) -> Iterator[Retraining]:
        """Yield the folds that the parts lack, first those that would take over the most weight.

        They tell close rivals apart, and give the model more networks and more images.
        """
        choices, fold_of_row, refits = self.choices, self.runner.fold_of_row, self._pays_for_refits
        wanted = []
        for candidate, share, _, networks in parts if choices.ensemble else ():
            folds = np.unique(fold_of_row[np.isnan(candidate.searched_outputs[:, 0])]).tolist()
            wanted += [(share / (networks + at), candidate, n) for at, n in enumerate(folds, 1)]
        for _, candidate, fold in sorted(wanted, key=lambda row: -row[0]):
            grown = _grown(parts, candidate, 1)
            if not (refits or choices.finalists) and self._fits(result, grown):
                parts = grown
                yield candidate.retraining(FURTHER_FOLD, fold)

    def _fits(self, result: Result, parts: list[Part]) -> bool:
        for name in COSTS:
            most = result.limits.get(name, (None, None))[1]
            if most is not None and self.total(parts, partial(self.logged_cost, name)) > most:
                return False
        is_unbounded = self.most_testing_seconds == math.inf
        return is_unbounded or self.total(parts, self._testing) <= self.most_testing_seconds

    def _testing(self, candidate: Candidate) -> float:
        return self.costs.testing(candidate.params)

    def _work(self, candidate: Candidate) -> float:
        """Return the arithmetic to predict one case. Unlike a timing, it is the same every run."""
        size = self.runner.kind_of(candidate.params).size(self.runner, candidate.params)
        return size.predicting + _WORK_OF_A_CALL

    def _merge_key(self, candidate: Candidate) -> object:
        return self.runner.kind_of(candidate.params).merge_key(candidate.params)

    def _is_ready(self, candidate: Candidate) -> bool:
        return bool(candidate.seeds and candidate.networks(self.choices.takes_refits))

    @property
    def wants_a_small_model(self) -> bool:
        return self.choices.wants_a_small_model(len(self.runner.splits.folds))

    @property
    def _pays_for_refits(self) -> bool:
        return self.choices.pays_for_refits(len(self.runner.splits.folds))

    @property
    def _has_one_fold(self) -> bool:
        return len(self.runner.splits.folds) == 1


def _grown(parts: list[Part], candidate: Candidate, by: int) -> list[Part]:
    return [p._replace(networks=p.networks + by) if p.candidate is candidate else p for p in parts]

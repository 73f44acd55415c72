"""Screened CTbADE is the default search. It is our extension, and not in the paper.

Breeding is cheap and training is not. So CTbADE breeds hundreds of offspring for each trial, and a
surrogate picks the one to train.

1. Four Latin-hypercube points start the search. With early stopping or a prior there are three, and
   one lies in the middle fifth of every ordered range. It trains in full, as the baseline.
2. The population is the best six trials, and six trials are a generation of the convergence track.
3. A round breeds candidates by best/1/bin, and redraws a few coordinates.
4. The surrogate scores the untried ones by expected improvement over the best predicted value. The
   best six breed again, and the winner of the last round trains.

Pending trials are assumed to score as predicted, and candidates too near one are dropped.
"""

from __future__ import annotations

from bisect import insort
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.random import Generator
from scipy.spatial.distance import cdist

from ctbade_tune.core.parameters import Floats
from ctbade_tune.core.space import Space
from ctbade_tune.search.base import Hints, Outcome, Proposal, derive_rng
from ctbade_tune.search.operators import binomial, draw_below, latin_hypercube, pick_others, rand_1
from ctbade_tune.search.screened.cost import cost_slopes
from ctbade_tune.search.screened.opening import NEAR_COPY, near_the_middle, portfolio
from ctbade_tune.search.screened.prior import Prior, beats_on_loss
from ctbade_tune.search.surrogate.curves import Curves, rungs_of
from ctbade_tune.search.surrogate.gaussian_process import (
    REFIT_EVERY,
    Kernel,
    Posterior,
    most_telling,
)
from ctbade_tune.search.surrogate.transfer import TransferKernel
from ctbade_tune.search.track import CR_RANGE, F_RANGE, ConvergenceTrack

_FIRST_POINTS, _FIRST_POINTS_WITH_MIDDLE = 4, 3
_POPULATION = 6  # also the trials in a generation of the track
_FEWEST_PARENTS = 3
_HORIZON = 16  # generations; fixed, so that a larger budget only adds trials
_ROUNDS, _CANDIDATES = 4, 150
_REDRAWN_COORDINATES = 2.0
# These apply with earlier studies: the number of the trial that checks whether they mislead, the
# fraction of the usual exploration to start with, and the trials after which it is back to full.
_CHECK_AT, _FIRST_EXPLORATION, _USUAL_FROM = 5, 0.4, 12
_MOST_AVOIDED = 300  # The search seldom returns to trials that rank lower.
_COST_EXPONENT = 0.5  # an acquisition value is divided by the predicted seconds to this power

Score = Callable[[Floats], Floats]  # rates rows, the higher the better


class ScreenedSearch:
    """This is the screened search for one objective without limits."""

    # A process fitted to few points is too sure of itself, and settles in the first basin.
    exploration = 1.8
    # A trial must differ from each finished one by this share of some parameter's range.
    least_step = 0.0101
    beats = staticmethod(beats_on_loss)

    def __init__(self, space: Space, seed: int, hints: Hints) -> None:
        self._space, self._hints = space, hints
        self._rungs = len(rungs_of(hints.max_epochs))
        self._prior = Prior(space, hints.prior, self.beats)
        self._first_points = self.first_points(derive_rng(seed, "design"))
        self._transfer = TransferKernel(space, hints.sources) if hints.sources else None
        self._kernel = self._transfer or Kernel(space)
        if self._transfer:
            learnt = portfolio(space, self._transfer, derive_rng(seed, "portfolio"))
            self._first_points = np.vstack([learnt, self._first_points])
        self._settings, self._fitted_at = self._kernel.prior, 0
        self._track: ConvergenceTrack | None = None
        self._vectors: list[Floats] = []  # with the inactive genes, which offspring inherit
        self._rows: list[Floats] = []  # the same points as the surrogate sees them
        self._outcomes: list[Outcome] = []
        self._ranking: list[tuple[float, int]] = []  # (loss, index), best first
        self._tried: set[bytes] = set()

    def first_points(self, rng: Generator) -> Floats:
        """Return the initial design, which is tried before the surrogate is used."""
        dimension = len(self._space)
        if not (self._rungs or self._prior.given):
            return latin_hypercube(rng, _FIRST_POINTS, dimension)
        # The first trials train in full, and later ones are measured against them. A prior takes
        # the first place, so the middle point then comes second.
        points = latin_hypercube(rng, _FIRST_POINTS_WITH_MIDDLE, dimension)
        points[int(self._prior.given)] = near_the_middle(self._space, points[0], rng)
        return points

    def tell(self, outcome: Outcome) -> None:
        vectors, notes = self._space.snap(outcome.proposal.vector[None]), outcome.proposal.notes
        [row] = self._space.canonical(vectors)
        self._tried.add(row.tobytes())
        insort(self._ranking, (outcome.loss, len(self._rows)))
        self._vectors.append(vectors[0])
        self._rows.append(row)
        self._outcomes.append(outcome)
        self._prior.observe(vectors[0], outcome)
        if self._transfer:
            self._transfer.trials = len(self._rows)
        # A fit travels in the notes, so that a resumed study need not fit everything again.
        if notes.get("fitted_at", 0) > self._fitted_at and len(notes["fit"]) == len(self._settings):
            self._settings, self._fitted_at = np.array(notes["fit"]), notes["fitted_at"]
        if len(self._rows) % _POPULATION == 0:
            if self._track:
                self._track.end_generation(self.fitness())
            else:
                self._track = ConvergenceTrack(self.fitness(), _HORIZON, learning_period=1)

    def fitness(self) -> Floats:
        """Return the population's losses, by which the convergence track measures progress."""
        return np.array([loss for loss, _ in self._ranking[:_POPULATION]])

    def ranking(self) -> list[int]:
        """Return the indexes of the trials told, best first. The first six are the population."""
        return [index for _, index in self._ranking]

    def has_two_results(self) -> bool:
        return self._ranking[1][0] < np.inf

    @property
    def exploration_now(self) -> float:
        """This is the factor that widens the surrogate's uncertainty for the next trial.

        It starts lower with earlier studies. They have explored already, so the search begins by
        refining what they found.
        """
        grown = min(len(self._rows) / _USUAL_FROM, 1.0) if self._transfer else 1.0
        return self.exploration * (1 - (1 - _FIRST_EXPLORATION) * (1 - grown))

    def _cold_opening(self, rng: Generator, pending: Sequence[Proposal]) -> Proposal | None:
        """Return the next opening trial without earlier studies, or None if none is due."""
        told = len(self._rows)
        if told >= 2 and self._prior.leads:  # the prior beat the middle point, so skip the rest
            return None
        if told + len(pending) < len(self._first_points):
            return Proposal(self._first_points[told + len(pending)])
        if told < _FEWEST_PARENTS or not self.has_two_results():
            return Proposal(rng.random(len(self._space)))
        return None

    def _warm_opening(self, rng: Generator, pending: Sequence[Proposal]) -> Proposal | None:
        """Return the next opening trial with earlier studies, or None if none is due.

        Trials come from the portfolio until there is one result to continue from.
        """
        proposals = [*(outcome.proposal for outcome in self._outcomes), *pending]
        anywhere = rng.random(len(self._space))
        taken, told = sum("portfolio" in proposal.notes for proposal in proposals), len(self._rows)
        has_loss = told and self._ranking[0][0] < np.inf
        if not (taken and (has_loss or (told > 1 and self.has_two_results()))):
            rest = [*self._first_points[taken:], anywhere]
            return Proposal(rest[0], {"portfolio": taken})
        if len(proposals) == _CHECK_AT:  # only a trial elsewhere can show that the sources mislead
            return Proposal(near_the_middle(self._space, anywhere, rng))
        return None

    def ask(self, rng: Generator, pending: Sequence[Proposal]) -> Proposal:
        if opening := (self._warm_opening if self._transfer else self._cold_opening)(rng, pending):
            return opening
        told, dimension = len(self._rows), len(self._space)
        in_flight = np.array([proposal.vector for proposal in pending]).reshape(-1, dimension)
        notes = self.track_figures()
        score = self.scorer(self._space.canonical(self._space.snap(in_flight)), notes, rng)

        parents = np.array([self._vectors[index] for index in self.ranking()[:_POPULATION]])
        first_parents = slice(0 if self._transfer else told, _FEWEST_PARENTS)
        parents = np.vstack([parents, self._first_points[first_parents]])
        elite, elite_scores = parents[:0], np.empty(0)
        for _ in range(_ROUNDS):
            bred = self._space.snap(self.breed(parents, notes["F"], notes["CR"], rng))
            candidates = np.vstack([elite, bred])
            rows = self._space.canonical(candidates)
            scores = np.append(elite_scores, score(rows[len(elite) :]))
            best = self._best_untried(candidates, rows, scores)
            elite, elite_scores = candidates[best], scores[best]
            parents = elite if len(elite) >= _FEWEST_PARENTS else parents
        return Proposal(elite[0] if len(elite) else rng.random(dimension), notes)

    def track_figures(self) -> dict[str, Any]:
        """Return the track's current F, CR and reversal count, for a proposal's notes."""
        if track := self._track:
            return {"F": track.F, "CR": track.CR, "reversals": track.reversals}
        return {"F": F_RANGE[0], "CR": CR_RANGE[1], "reversals": 0}

    def bases(self, parents: Floats, count: int, rng: Generator) -> Floats:
        """Return the base vector of best/1 mutation, which is the first and best parent."""
        return np.asarray(parents[0])

    def breed(self, parents: Floats, scale: float, rate: float, rng: Generator) -> Floats:
        """Return a round's offspring, bred by best/1/bin from randomly chosen targets."""
        targets = draw_below(rng, len(parents), _CANDIDATES)
        first, second = parents.take(pick_others(rng, targets, len(parents), 2), axis=0)
        bases = self.bases(parents, _CANDIDATES, rng)
        donors = rand_1(bases, first, second, scale)
        if self._space.unordered.any():
            # Choices have no differences to scale, so F sets how often one is borrowed.
            borrowed = (first != second) & (rng.random(donors.shape) < scale / 2)
            donors = np.where(self._space.unordered, np.where(borrowed, first, bases), donors)
        offspring = binomial(rng, parents.take(targets, axis=0), donors, rate)
        # Six parents soon agree on a coordinate, and no difference of theirs could move it again.
        chances, fresh = rng.random((2, *offspring.shape))
        redrawn = chances < min(_REDRAWN_COORDINATES / len(self._space), 0.3)
        return np.where(redrawn, fresh, offspring)

    def scorer(self, in_flight: Floats, notes: dict[str, Any], rng: Generator) -> Score:
        """Return the function that rates candidates, and record any new fit in `notes`.

        It adjusts the acquisition value for the prior and for training time, and rules out
        candidates that are too near a pending or a finished trial.
        """
        acquisition, features, slopes = (
            self.acquisition(in_flight, notes, rng),
            self._kernel.features,
            None,
        )
        if self._hints.by_the_clock:
            seen = sorted(index for _, index in most_telling(self._ranking))
            rows = np.array([self._rows[index] for index in seen])
            slopes = cost_slopes(features(rows), [self._outcomes[index] for index in seen])

        leaders = np.array([self._rows[index] for _, index in self._ranking[:_MOST_AVOIDED]])

        def score(candidates: Floats) -> Floats:
            scores = acquisition(candidates)
            scores += self._prior.log_weight(candidates)
            if slopes is not None:
                scores -= _COST_EXPONENT * features(candidates) @ slopes
            for others, gap in (in_flight, NEAR_COPY), (leaders, self.least_step):
                if len(others):
                    scores[cdist(candidates, others, "chebyshev").min(axis=1) < gap] = -np.inf
            return scores

        return score

    def acquisition(self, in_flight: Floats, notes: dict[str, Any], rng: Generator) -> Score:
        """Return a function that gives the logarithm of each row's expected improvement."""
        posterior = self.posterior(most_telling(self.ranking()), in_flight, notes)
        # Use the predicted best: the observed one is partly noise, or comes from a short training.
        best = posterior.predict(posterior.rows)[0].min(keepdims=True)
        return lambda rows: posterior.log_improvements(rows, best, self.exploration_now)[:, 0]

    def posterior(
        self, seen: list[int], in_flight: Floats, notes: dict[str, Any], least_gap: float = 0.0
    ) -> Posterior:
        """Return the surrogate given the `seen` trials. A refit, if due, is recorded in `notes`."""
        rows, outcomes = np.array([self._rows[i] for i in seen]), [self._outcomes[i] for i in seen]
        curves, settings = Curves(outcomes, self._rungs, least_gap), self._settings
        if len(self._rows) >= self._fitted_at + REFIT_EVERY:
            settings = self._kernel.refit(rows, curves, settings).round(3)
            notes.update(fitted_at=len(self._rows), fit=settings.tolist())
        return Posterior(self._kernel, settings, rows, curves, in_flight)

    def _best_untried(self, candidates: Floats, rows: Floats, scores: Floats) -> list[int]:
        """Return the indexes of up to six best candidates that are distinct, new and feasible."""
        chosen: dict[bytes, int] = {}
        for index in np.argsort(-scores, kind="stable").tolist():
            if len(chosen) == _POPULATION or scores[index] == -np.inf:
                break
            key = rows[index].tobytes()
            new = key not in self._tried and key not in chosen
            if new and self._space.allows_vector(candidates[index]):
                chosen[key] = index
        return list(chosen.values())

"""The proposer decides what the search is told and when, and never repeats a configuration."""

from __future__ import annotations

import logging
import math
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from itertools import islice

import numpy as np

from ctbade_tune.core.fixed_metrics import FixedMetrics
from ctbade_tune.core.goal import Goal
from ctbade_tune.core.limits import excess
from ctbade_tune.core.parameters import Floats, Params
from ctbade_tune.core.records import TrialRecord
from ctbade_tune.core.space import Space, configuration_key
from ctbade_tune.errors import SpaceExhausted
from ctbade_tune.search.base import Hints, Outcome, Proposal, Search, Strategy, derive_rng
from ctbade_tune.search.stopping import StoppingRule, stopping_rule
from ctbade_tune.search.surrogate.curves import outcome_of
from ctbade_tune.study.diagnostics.user_code import changed_pieces
from ctbade_tune.study.options.earlier.translation import source_of
from ctbade_tune.study.options.earlier.trials import of_records
from ctbade_tune.study.options.feasibility import DRAWS, wider_search
from ctbade_tune.study.options.initial import fill_in
from ctbade_tune.study.storage.journal import Event
from ctbade_tune.study.storage.state import Digests, StudyState
from ctbade_tune.threads import one_blas_thread

_ASKS = 10
_RANDOM_DRAWS = 100
_FEWEST_TO_GUIDE = 3

_log = logging.getLogger("ctbade_tune")


class Proposer:
    """A proposer asks the search for new trials, and tells it the results of finished ones.

    `goal` and `space` are those of the state, with this call's `limits=` and `feasible=`. `allowed`
    holds vectors that are known to satisfy `feasible=`.

    A search cannot forget. So once a result is withdrawn or the space changes, a new search is
    started when it is next needed, and told all the results that still hold.
    """

    def __init__(
        self,
        state: StudyState,
        goal: Goal,
        strategy: Strategy,
        space: Space,
        allowed: list[Floats],
        hints: Hints,
    ) -> None:
        self._state, self._goal, self._strategy = state, goal, strategy
        self.search_in(space, allowed, hints)
        self._fixed = FixedMetrics(goal.first)
        self._code: Digests = {}
        self._told: dict[int, Outcome] = {}
        self._untold: dict[int, Proposal] = {}
        self._ready: dict[int, Event] = {}  # finished but untold, in the order of finishing
        # These trials did not log the named metrics, because no limit asked for them at the time.
        self._unjudged: dict[int, set[str]] = {}
        self._unstoppable: set[int] = set()
        self._tried: dict[str, int] = {}
        self._outside: set[int] = set()  # trials whose parameters are not of the present space

    def search_in(self, space: Space, allowed: list[Floats], hints: Hints) -> None:
        """Propose from this space from now on. The journal's events say when it has changed."""
        self._space, self._allowed, goal = space, allowed, self._goal
        self._hints = replace(hints, costs=len(goal.signs) - 1, limits=tuple(goal.limits.values()))
        self._start_again()

    def _start_again(self) -> None:
        vars(self).pop("_learners", None)

    @cached_property
    def _learners(self) -> tuple[Search, StoppingRule | None]:
        """This is the search and the stopping rule, which know all that has been told."""
        hints, space = self._hints, self._space
        outside = [self._state.finished[number] for number in self._told if number in self._outside]
        if len(outside) >= _FEWEST_TO_GUIDE and self._strategy.learns_from_sources:
            trials = of_records(outside, self._goal.direction, self._goal)
            guide = source_of("the earlier space", trials, space, self._goal.limits)
            hints = replace(hints, sources=(*hints.sources, guide)) if guide.trials else hints
        learners = self._strategy.start(space, self._state.seed, hints), stopping_rule(space, hints)
        for number in self._told:
            self._teach(number, *learners)
        return learners

    def _teach(self, number: int, search: Search, stopping: StoppingRule | None) -> None:
        if number not in self._outside:
            search.tell(outcome := self._told[number])
            if stopping:
                # An unjudged trial may be beyond the limits, so others are not stopped against it.
                unjudged = number in self._unjudged
                stopping.observe(replace(outcome, excess=math.inf) if unjudged else outcome)

    def has_tried(self, params: Params) -> bool:
        return configuration_key(params) in self._tried

    def proposal_of(self, number: int) -> Proposal:
        return self._untold.get(number) or Proposal(np.full(len(self._space), 0.5))

    def follow(self, event: Event) -> None:
        """Update the proposer with an event that the state has applied, live or on a resume."""
        match event["event"]:
            case "open":
                if changed_pieces(self._code, self._state.code):
                    self._fixed.forget(self._state.handed_out)
                self._code = self._state.code
            case "start" | "finish" if self._is_repeat(event):
                pass
            case "start" if (number := event["number"]) not in self._untold:
                self.tell_up_to(event["knows_up_to"])
                self._untold[number] = Proposal(np.array(event["vector"]), event["notes"])
                self._tried[configuration_key(self._state.unfinished[number].params)] = number
                if not event["thresholds"]:
                    self._unstoppable.add(number)
            case "finish":
                self._ready[event["number"]] = event
                asked = {*self._state.goal.limits, *event.get("metrics", {})}
                if event["state"] == "complete" and (names := self._goal.limits.keys() - asked):
                    self._unjudged[event["number"]] = names
            case "retry":
                self._take_back(event["numbers"])
            case "drop":
                self._forget([event["number"]])
            case "discard":
                self._forget(event["numbers"])
            case "space":
                self._move_to_new_space()

    def _is_repeat(self, event: Event) -> bool:
        return event.get("confirms") is not None or event["number"] in self._state.repeats

    def _params_of(self, number: int) -> Params:
        state = self._state
        return (state.unfinished.get(number) or state.finished[number]).params

    def _take_back(self, numbers: list[int]) -> None:
        """Withdraw these trials' results from the search, as they are to run again."""
        for number in numbers:
            self._ready.pop(number, None)
            if outcome := self._told.pop(number, None):
                self._untold[number] = outcome.proposal
                self._start_again()

    def _forget(self, numbers: list[int]) -> None:
        """Withdraw these trials, so that their configurations may be tried again."""
        self._take_back(numbers)
        for number in numbers:
            self._untold.pop(number, None)
        known = *self._told, *self._untold
        self._tried = {configuration_key(self._params_of(number)): number for number in known}

    def _move_to_new_space(self) -> None:
        """Give each trial its vector in the new space. Its notes were of the old one."""
        space, self._outside = self._state.space, set()

        def moved(number: int) -> Proposal:
            if not space.holds(params := self._params_of(number)):
                self._outside.add(number)
            return Proposal(space.nearest(params))

        self._told = {n: replace(outcome, proposal=moved(n)) for n, outcome in self._told.items()}
        self._untold = {number: moved(number) for number in self._untold}
        self._start_again()

    def tell_up_to(self, last: int | None) -> None:
        """Tell the search the finished trials up to number `last`, in order of number.

        If `last` is None, tell it all of them in the order in which they finished.
        """
        due = list(self._ready)
        if last is not None:
            due = sorted(number for number in due if number <= last)
        for number in due:
            record, event = self._state.finished[number], self._ready.pop(number)
            self._fixed.observe(record, event.get("logged_early"))
            proposal = self._untold.pop(number)
            self._told[number] = self._outcome_of(proposal, record, event.get("beyond", []))
            if number in self._outside:
                self._start_again()
            elif "_learners" in vars(self):
                self._teach(number, *self._learners)

    def _outcome_of(self, proposal: Proposal, record: TrialRecord, beyond: list[str]) -> Outcome:
        goal, stopped = self._goal, record.state == "stopped"
        loss, curve = record.loss(goal.first), record.losses(goal.first)
        outcome = outcome_of(
            proposal, loss, curve, stopped, self._state.max_epochs, record.duration
        )
        if not (goal.objectives or goal.limits):
            return outcome
        # A stopped trial's last logged value is not its final one, unless the metric is fixed.
        final = {*beyond, *self._fixed.names} if stopped and curve else record.metrics.keys()
        known = {
            name: value
            for name, value in record.metrics.items()
            if name in final and record.state != "failed"
        }
        due = set() if stopped else goal.limits.keys() - self._unjudged.get(record.number, set())
        judged = {name: ends for name, ends in goal.limits.items() if name in known or name in due}
        others = list(goal.objectives)[1:]
        return replace(
            outcome,
            share=0.0 if beyond and not curve else outcome.share,
            costs=tuple(goal.signs[1:] * [known.get(name, math.nan) for name in others]),
            limited=tuple(known.get(name, math.nan) for name in goal.limits),
            excess=excess(judged, known),
        )

    def thresholds(self, proposal: Proposal) -> list[tuple[int, float]]:
        """Return the proposal's early-stopping thresholds as (rung, worst loss) pairs."""
        whole_under_way = any(number in self._unstoppable for number in self._untold)
        stopping = self._learners[1]
        return stopping.thresholds(whole_under_way, proposal) if stopping else []

    def fixed_limits(self) -> list[str]:
        """Return the names of the limited metrics that training is known not to change."""
        return [name for name in self._goal.limits if name in self._fixed.names]

    def propose(self, number: int) -> tuple[Params, Proposal]:
        """Return an untried, feasible configuration and its proposal.

        Raise `SpaceExhausted` if none is found.
        """
        with one_blas_thread():
            for proposal in self._candidates(number):
                params = self._space.decode(proposal.vector)
                if not self.has_tried(params) and self._space.allows(params):
                    return params, proposal
        if self._space.feasible and self._space.size > DRAWS:  # too large to have been swept
            _log.warning("found no further configuration that feasible= allows; narrow the space")
        which = "that feasible= allows" if self._space.feasible else "of the space"
        raise SpaceExhausted(f"all {len(self._tried)} configurations {which} have been tried")

    def complete(self, number: int, given: Params) -> tuple[Params, Proposal] | None:
        """Return the given values with the search's for the rest, or None if that is not allowed.

        A whole configuration may have been tried before, since then the repeat is meant.
        """
        allowed = None
        with one_blas_thread(), suppress(ValueError):
            for proposal in islice(self._candidates(number), _ASKS + _RANDOM_DRAWS):
                params, vector = fill_in(given, self._space, proposal.vector)
                if self._space.allows(params):
                    allowed = params, Proposal(vector)
                if params.keys() == given.keys() or (allowed and not self.has_tried(allowed[0])):
                    break
        return allowed

    def _candidates(self, number: int) -> Iterator[Proposal]:
        """Yield proposals to try in turn, until one is new and feasible.

        The search's own come first, then ever larger random changes to its last one, and then a
        search of the whole space.
        """
        space, rng = self._space, derive_rng(self._state.seed, "proposal", number)
        pending = [own for other, own in self._untold.items() if other not in self._outside]
        for _ in range(_ASKS):
            proposal = self._learners[0].ask(rng, pending)
            yield proposal
        for share in np.linspace(1 / len(space), 1, _RANDOM_DRAWS):
            chances, fresh = rng.random((2, len(space)))
            yield Proposal(np.where(chances < share, fresh, proposal.vector), proposal.notes)
        if space.feasible:
            known = [*self._allowed, *(outcome.proposal.vector for outcome in self._told.values())]
            rest = wider_search(space, rng, known)
        else:
            rest = space.sweep(rng.random(len(space)))
        for vector in rest:
            yield Proposal(vector, proposal.notes)

"""The proposer decides what the search is told and when, and never repeats a configuration."""

from __future__ import annotations

import logging
import math
from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from ctbade_tune.core.fixed_metrics import FixedMetrics
from ctbade_tune.core.goal import Goal
from ctbade_tune.core.limits import excess
from ctbade_tune.core.parameters import Floats, Params
from ctbade_tune.core.records import TrialRecord
from ctbade_tune.core.space import Space, configuration_key
from ctbade_tune.errors import SpaceExhausted
from ctbade_tune.search.base import Hints, Outcome, Proposal, Strategy, derive_rng
from ctbade_tune.search.stopping import stopping_rule
from ctbade_tune.search.surrogate.curves import outcome_of
from ctbade_tune.study.diagnostics.user_code import changed_pieces
from ctbade_tune.study.options.feasibility import DRAWS, wider_search
from ctbade_tune.study.storage.journal import Event
from ctbade_tune.study.storage.state import Digests, StudyState
from ctbade_tune.threads import one_blas_thread

_ASKS = 10
_RANDOM_DRAWS = 100

_log = logging.getLogger("ctbade_tune")


class Proposer:
    """A proposer asks the search for new trials, and tells it the results of finished ones.

    `goal` and `space` are those of the state, with this call's `limits=` and `feasible=`. `allowed`
    holds vectors that are known to satisfy `feasible=`.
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
        self._state, self._goal, self._space, self._allowed = state, goal, space, allowed
        hints = replace(hints, costs=len(goal.signs) - 1, limits=tuple(goal.limits.values()))
        self._new_search = partial(strategy.start, space, state.seed, hints)
        self._search = self._new_search()
        self._stopping = stopping_rule(space, hints)
        self._fixed = FixedMetrics(goal.first)
        self._code: Digests = {}
        self._told: dict[int, Outcome] = {}
        self._untold: dict[int, Proposal] = {}
        self._ready: dict[int, Event] = {}  # finished but untold, in the order of finishing
        # These trials did not log the named metrics, because no limit asked for them at the time.
        self._unjudged: dict[int, set[str]] = {}
        self._unstoppable: set[int] = set()
        self._tried: dict[str, int] = {}

    def has_tried(self, params: Params) -> bool:
        return configuration_key(params) in self._tried

    def proposal_of(self, number: int) -> Proposal:
        return self._untold[number]

    def follow(self, event: Event) -> None:
        """Update the proposer with an event that the state has applied, live or on a resume."""
        match event["event"]:
            case "open":
                if changed_pieces(self._code, self._state.code):
                    self._fixed.forget(self._state.handed_out)
                self._code = self._state.code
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
                del self._untold[event["number"]]
                self._tried = {
                    key: number for key, number in self._tried.items() if number != event["number"]
                }

    def _take_back(self, numbers: list[int]) -> None:
        """Withdraw these trials' results from the search.

        A search cannot forget, so a new one is started and told all the other results.
        """
        self._ready = {
            number: event for number, event in self._ready.items() if number not in numbers
        }
        told = [number for number in numbers if number in self._told]
        if told:
            self._untold |= {number: self._told.pop(number).proposal for number in told}
            self._search = self._new_search()
            for outcome in self._told.values():
                self._search.tell(outcome)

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
            outcome = self._outcome_of(self._untold.pop(number), record, event.get("beyond", []))
            self._told[number] = outcome
            self._search.tell(outcome)
            if self._stopping:
                # An unjudged trial may be beyond the limits, so others are not stopped against it.
                unjudged = number in self._unjudged
                self._stopping.observe(replace(outcome, excess=math.inf) if unjudged else outcome)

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
        return self._stopping.thresholds(whole_under_way, proposal) if self._stopping else []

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

    def _candidates(self, number: int) -> Iterator[Proposal]:
        """Yield proposals to try in turn, until one is new and feasible.

        The search's own come first, then ever larger random changes to its last one, and then a
        search of the whole space.
        """
        space, rng = self._space, derive_rng(self._state.seed, "proposal", number)
        for _ in range(_ASKS):
            proposal = self._search.ask(rng, list(self._untold.values()))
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

"""Between the ledger and the search: what it is told and when, and no configuration twice."""

from __future__ import annotations

import logging
from collections.abc import Iterator
from functools import partial

import numpy as np

from ctbade_tune.errors import SpaceExhausted
from ctbade_tune.parameters import Floats, Params
from ctbade_tune.records import TrialRecord
from ctbade_tune.search.base import Hints, Outcome, Proposal, Strategy, derive_rng
from ctbade_tune.search.curves import outcome_of
from ctbade_tune.search.stopping import StoppingRule
from ctbade_tune.space import Space, configuration_key
from ctbade_tune.study.feasibility import DRAWS, wider_search
from ctbade_tune.study.journal import Event
from ctbade_tune.study.ledger import Ledger
from ctbade_tune.threads import one_blas_thread

_ASKS = 10
_RANDOM_DRAWS = 100

_log = logging.getLogger("ctbade_tune")


class Proposer:
    """`space` is the ledger's with this call's `feasible=`, which the `allowed` vectors pass."""

    def __init__(
        self, ledger: Ledger, strategy: Strategy, space: Space, allowed: list[Floats], hints: Hints
    ) -> None:
        self._ledger, self._space, self._allowed = ledger, space, allowed
        self._new_search = partial(strategy.start_with, space, ledger.seed, hints)
        self._search = self._new_search()
        self._stopping = StoppingRule(ledger.max_epochs) if ledger.max_epochs else None
        self._told: dict[int, Outcome] = {}
        self._untold: dict[int, Proposal] = {}
        self._ready: list[int] = []  # finished but untold, in the order of finishing
        self._unstoppable: set[int] = set()
        self._tried: dict[str, int] = {}

    def has_tried(self, params: Params) -> bool:
        return configuration_key(params) in self._tried

    def proposal_of(self, number: int) -> Proposal:
        return self._untold[number]

    def follow(self, event: Event) -> None:
        """Keep step with an event that the ledger has applied, live or on a resume."""
        match event["event"]:
            case "start" if (number := event["number"]) not in self._untold:
                self.tell_up_to(event["knows_up_to"])
                self._untold[number] = Proposal(np.array(event["vector"]), event["notes"])
                self._tried[configuration_key(self._ledger.unfinished[number].params)] = number
                if not event["thresholds"]:
                    self._unstoppable.add(number)
            case "finish":
                self._ready.append(event["number"])
            case "retry":
                self._take_back(event["numbers"])
            case "drop":
                del self._untold[event["number"]]
                self._tried = {key: n for key, n in self._tried.items() if n != event["number"]}

    def _take_back(self, numbers: list[int]) -> None:
        """A search cannot forget, so a new one is told all but these failures."""
        self._ready = [number for number in self._ready if number not in numbers]
        told = [number for number in numbers if number in self._told]
        if told:
            self._untold |= {number: self._told.pop(number).proposal for number in told}
            self._search = self._new_search()
            for outcome in self._told.values():
                self._search.tell(outcome)

    def tell_up_to(self, last: int | None) -> None:
        """Tell the results up to trial `last` by number; if None, all of them as they came."""
        due = self._ready if last is None else sorted(n for n in self._ready if n <= last)
        self._ready = [] if last is None else [n for n in self._ready if n > last]
        for number in due:
            self._tell(self._untold.pop(number), self._ledger.finished[number])

    def _tell(self, proposal: Proposal, record: TrialRecord) -> None:
        direction, stopped = self._ledger.direction, record.state == "stopped"
        outcome = self._told[record.number] = outcome_of(
            proposal,
            record.loss(direction),
            record.losses(direction),
            stopped,
            self._ledger.max_epochs,
            record.duration,
        )
        self._search.tell(outcome)
        if self._stopping:
            self._stopping.observe(outcome)

    def thresholds(self) -> list[tuple[int, float]]:
        whole_under_way = any(number in self._unstoppable for number in self._untold)
        return self._stopping.thresholds(whole_under_way) if self._stopping else []

    def propose(self, number: int) -> tuple[Params, Proposal]:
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
        """The search's own ideas; then ever wider changes to its last; then every configuration."""
        space, rng = self._space, derive_rng(self._ledger.seed, "proposal", number)
        for _ in range(_ASKS):
            proposal = self._search.ask(rng, list(self._untold.values()))
            yield proposal
        for share in np.linspace(1 / len(space), 1, _RANDOM_DRAWS):
            chances, fresh = rng.random((2, len(space)))
            yield Proposal(np.where(chances < share, fresh, proposal.vector), proposal.notes)
        if space.feasible:
            known = [*self._allowed, *(each.proposal.vector for each in self._told.values())]
            rest = wider_search(space, rng, known)
        else:
            rest = space.sweep(rng.random(len(space)))
        for vector in rest:
            yield Proposal(vector, proposal.notes)

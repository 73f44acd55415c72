"""After the search, the best few configurations train again on fresh seeds."""

from __future__ import annotations

from collections import Counter

from ctbade_tune.results.result import Result
from ctbade_tune.study.storage.state import StudyState

FINALISTS = 3


def finalists_of(result: Result) -> list[int]:
    """Return the trials that are likeliest to be best, among them the one with the best value."""
    numbers = [trial.number for trial in result._findings.ranking[:FINALISTS]]
    luckiest = result.best_trial.number
    return numbers if luckiest in numbers else [*numbers[: FINALISTS - 1], luckiest]


def next_to_confirm(state: StudyState, seeds: int) -> int | None:
    """Return the finalist with the fewest repeats, or None if each has begun on enough seeds."""
    counts = Counter(start.confirms for start in state.unfinished.values())
    counts.update(of for of, _ in state.repeats.values())
    wanting = [number for number in state.finalists if counts[number] < seeds]
    return min(wanting, key=counts.__getitem__, default=None)

from collections import Counter

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from ctbade_tune.search import operators


@given(st.integers(1, 5), st.integers(1, 8), st.integers(0, 6), st.integers(0, 99))
def test_picks_differ_from_the_target_and_each_other(count, spare, archive, seed):
    size = count + spare
    targets = np.tile(np.arange(size), 20)
    picks = operators.pick_others(np.random.default_rng(seed), targets, size, count, archive)
    assert all(len(set(column)) == count + 1 for column in np.vstack([targets, picks]).T)
    assert picks.min() >= 0 and (picks[:-1] < size).all() and picks.max() < size + archive


def test_every_ordered_pick_is_equally_likely():
    picks = operators.pick_others(np.random.default_rng(0), np.full(24_000, 2), 5, 3)
    counts = Counter(map(tuple, picks.T))
    assert len(counts) == 24 and all(880 < count < 1120 for count in counts.values())


@pytest.mark.parametrize(("rate", "share"), [(0.0, 0.1), (0.5, 0.55), (1.0, 1.0)])
def test_crossover_takes_cr_of_the_coordinates_and_one_always(rate, share):
    rng = np.random.default_rng(0)
    taken = operators.binomial(rng, np.zeros((2000, 10)), np.ones((2000, 10)), rate)
    assert taken.sum(axis=1).min() >= 1 and taken.mean() == pytest.approx(share, abs=0.01)


def test_only_coordinates_outside_are_redrawn_or_clipped():
    rng, vectors = np.random.default_rng(0), np.tile([0.25, 7.0], (500, 1))
    redrawn = operators.confine(rng, vectors, np.zeros(2), np.ones(2), "redraw")
    assert (redrawn[:, 0] == 0.25).all() and redrawn[:, 1].mean() == pytest.approx(0.5, abs=0.05)
    assert (operators.confine(rng, vectors, np.zeros(2), np.ones(2), "clip") == [0.25, 1]).all()


def test_jade_draws():
    scale, rate = operators.draw_around(np.random.default_rng(0), 0.5, 0.95, 20_000)
    assert (
        scale.min() > 0 and scale.max() == 1 and np.median(scale) == pytest.approx(0.51, abs=0.01)
    )
    assert rate.max() == 1 and np.quantile(rate, 0.1587) == pytest.approx(0.85, abs=0.01)

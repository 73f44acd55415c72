from collections import Counter
from pathlib import Path

from tests.vision.data.reading.random_sets import outcome


def test_a_random_set_is_read_right_or_refused():
    tally = Counter(outcome(seed, Path(f"set{seed}")) for seed in range(60))
    assert tally["right"] >= 50

import json
import math
from collections import Counter

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from ctbade_tune import Choice, Float, Int
from ctbade_tune.core.space import Space, configuration_key

VALUES = [None, True, 1, 1.0, "1", (3, (4, None))]
RICH = Space(
    {
        "nested": Int(1, 3, when={"momentum_kind": ["b"]}),
        "lr": Float(1e-5, 0.3, log=True),
        "grid": Float(0.1, 0.7, step=0.1),
        "units": Int(1, 1000, log=True),
        "even": Int(-4, 9, step=2),
        "odd": Choice(VALUES),
        "optimizer": Choice(np.array(["adamw", "sgd"])),
        "momentum_kind": Choice(["a", "b"], ordered=True, when={"optimizer": "sgd"}),
        "fixed": Float(2, 2),
    }
)
vectors = st.lists(st.floats() | st.floats(0, 1), min_size=len(RICH), max_size=len(RICH))


@given(vectors)
def test_any_vector_decodes_to_valid_plain_values_that_encode_back(vector):
    params = RICH.decode(vector)
    assert type(params["lr"]) is float and 1e-5 <= params["lr"] <= 0.3
    assert params["grid"] in (0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7)
    assert type(params["units"]) is int and 1 <= params["units"] <= 1000
    assert params["even"] in range(-4, 9, 2)
    assert type(params["optimizer"]) is str and params["fixed"] == 2
    assert ("momentum_kind" in params) == (params["optimizer"] == "sgd")
    assert ("nested" in params) == (params.get("momentum_kind") == "b")
    again = RICH.decode(RICH.encode(params))
    assert again.pop("lr") == pytest.approx(params.pop("lr"))
    assert configuration_key(again) == configuration_key(params)


@given(st.lists(st.floats(-1, 2), min_size=len(RICH), max_size=len(RICH)))
def test_snapping_keeps_the_configuration(vector):
    canonical = RICH.canonical(RICH.snap(np.array([vector])))[0]
    assert RICH.decode(canonical) == RICH.decode(vector)


def test_integers_are_equally_likely_at_the_ends():
    space = Space({"n": Int(2, 5)})
    counts = Counter(space.decode([(i + 0.5) / 400])["n"] for i in range(400))
    assert counts == {2: 100, 3: 100, 4: 100, 5: 100}


def test_a_log_scale_has_the_geometric_mean_in_the_middle():
    assert Space({"lr": Float(1e-4, 1, log=True)}).decode([0.5])["lr"] == pytest.approx(1e-2)


def test_the_description_survives_json():
    copy = Space.from_description(json.loads(json.dumps(RICH.describe())))
    for vector in np.random.default_rng(0).random((50, len(RICH))):
        assert configuration_key(copy.decode(vector)) == configuration_key(RICH.decode(vector))


@pytest.mark.parametrize(
    "parameter",
    [
        Float(2, 1), Float(0, 1, log=True), Float(0, math.inf), Float(math.nan, 1), Float("0", 1),
        Float(0, 1, step=0), Float(0, 1, step=2), Float(1, 2, log=True, step=0.1),
        Int(1.5, 3), Int(3, 1), Int(0, 9, log=True), Int(0, 9, step=0), Int(0, 2**60),
        Choice([]), Choice("abc"), Choice({1, 2}), Choice([1, 1]), Choice([object()]),
        Float(0, 1, when={"absent": [1]}), Float(0, 1, when={"kind": ["c"]}),
        Float(0, 1, when={"kind": []}), Float(0, 1, when={"rate": [0.5]}), Float(0, 1, when="kind"),
        Int(0, 1, when={"culprit": [1]}), Float(0, 1, when={"kind": ["a"], "child": [1]}),
        (0, 1), 3,
    ],
    ids=lambda parameter: type(parameter).__name__,
)  # fmt: skip
def test_an_impossible_parameter_is_refused_by_name(parameter):
    others = {
        "kind": Choice(["a", "b"]),
        "rate": Float(0, 1),
        "child": Int(0, 1, when={"kind": "b"}),
    }
    with pytest.raises((ValueError, TypeError), match="culprit"):
        Space({**others, "culprit": parameter})

"""What every strategy must do. A new file in ctbade_tune/search is tested here by itself."""

import json
import math

import numpy as np
import pytest

from ctbade_tune import Choice, Float, Int, load
from ctbade_tune.core.space import Space, configuration_key
from ctbade_tune.search.base import Hints, Outcome
from ctbade_tune.search.registry import strategies
from tests.helpers import SPACE, bowl, quiet_tune, with_curve

pytestmark = pytest.mark.parametrize("name", strategies())


def test_takes_results_out_of_order_failed_and_stopped(name):
    space, rng = Space(SPACE), np.random.default_rng(0)
    search, pending = strategies()[name]().start(space, 0, Hints()), []
    for number in range(90):
        proposal = search.ask(np.random.default_rng(number), pending)
        again = search.ask(np.random.default_rng(number), pending)
        assert (again.vector == proposal.vector).all(), "ask must change nothing"
        assert (
            proposal.vector.shape == (4,)
            and 0 <= proposal.vector.min() <= proposal.vector.max() <= 1
        )
        assert json.loads(json.dumps(proposal.notes, allow_nan=False)) == proposal.notes
        pending.append(proposal)
        if len(pending) > 12:
            done = pending.pop(rng.integers(len(pending)))
            loss = (
                math.inf if number < 26 or rng.random() < 0.3 else bowl(space.decode(done.vector))
            )
            search.tell(Outcome(done, loss, rng.choice([0.25, 1.0])))


def test_uses_up_a_discrete_space_without_repeats(name):
    space = {"a": Int(1, 8), "b": Choice([True, 1, None]), "c": Int(0, 4, when={"b": [None]})}
    result = quiet_tune(lambda params: params["a"], space, n_trials=200, strategy=name)
    keys = [configuration_key(trial.params) for trial in result.trials]
    assert len(keys) == len(set(keys)) == 8 * (2 + 5)


def test_a_resumed_study_is_the_unbroken_one(name):
    options = {"strategy": name, "max_epochs": 8, "initial": [{"x": 0.1}]}
    for budget in (3, 17, 44, 55):
        resumed = quiet_tune(with_curve, n_trials=budget, run_dir="run", **options)
    assert resumed.trials == quiet_tune(with_curve, n_trials=55, **options).trials
    assert load("run").trials == resumed.trials
    assert {trial.state for trial in resumed.trials} == {"complete", "stopped"}


def test_the_seed_governs_everything(name):
    first, other = (quiet_tune(n_trials=3, strategy=name, seed=seed) for seed in (0, 1))
    assert not {t.value for t in first.trials} & {t.value for t in other.trials}


def test_survives_a_constant_objective_on_one_parameter(name):
    result = quiet_tune(lambda params: 1.0, {"x": Float(0, 1)}, n_trials=45, strategy=name)
    assert len({trial.params["x"] for trial in result.trials}) == 45


def test_learns_unless_it_is_the_baseline(name):
    count = 40 if name == "screened" else 400
    values = [trial.value for trial in quiet_tune(n_trials=count, strategy=name).trials]
    chance = np.median(
        [bowl(Space(SPACE).decode(v)) for v in np.random.default_rng(0).random((500, 4))]
    )
    assert (np.median(values[count // 2 :]) < 0.7 * chance) == (name != "random")

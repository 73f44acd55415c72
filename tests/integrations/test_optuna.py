import pickle

import numpy as np
import pytest

optuna = pytest.importorskip("optuna")

from optuna.testing import pytest_samplers as suite  # noqa: E402

from ctbade_tune.integrations.optuna import CTbADESampler  # noqa: E402

optuna.logging.set_verbosity(optuna.logging.ERROR)


class TestOptunasOwnSuite(
    suite.BasicSamplerTestCase, suite.RelativeSamplerTestCase, suite.SingleOnlySamplerTestCase
):
    @pytest.fixture
    def sampler(self):
        return CTbADESampler


def branching(trial):
    x = trial.suggest_float("x", -5, 5)
    if trial.suggest_categorical("kind", ["a", "b", None]) == "b":
        return (x - 1) ** 2 + (trial.suggest_float("y", -5, 5) + 2) ** 2
    return (x - 1) ** 2 + 3 + trial.suggest_int("n", 0, 9) / 9


def study_with(seed=0, **options):
    return optuna.create_study(sampler=CTbADESampler(seed=seed), **options)


def test_searches_inside_branches_and_learns_their_conditions():
    study = study_with(direction="maximize")
    study.optimize(lambda trial: -branching(trial), n_trials=50)
    assert study.best_value > -0.1
    parameters = study.sampler._replay._space.space.parameters
    assert (parameters["y"].when, parameters["n"].when) == ({"kind": [1]}, {"kind": [0, 2]})


def test_a_reloaded_study_goes_on_as_an_unbroken_one():
    unbroken = study_with()
    unbroken.optimize(branching, n_trials=20)
    for _ in range(2):
        study = study_with(storage="sqlite:///study.db", study_name="s", load_if_exists=True)
        study.optimize(branching, n_trials=10)
    assert [t.value for t in study.trials] == pytest.approx([t.value for t in unbroken.trials])
    assert pickle.loads(pickle.dumps(study.sampler))._seed == 0


def test_learns_from_enqueued_and_added_trials_and_survives_odd_values():
    study, space = study_with(), {"x": optuna.distributions.FloatDistribution(-5, 5)}
    for x, value in [(-4, 49.0), (0, 9.0), (5, 4.0), (2, 1.0), (-5, np.inf)]:
        study.add_trial(
            optuna.trial.create_trial(params={"x": x}, distributions=space, value=value)
        )
    study.enqueue_trial({"x": 4.0})
    study.optimize(lambda trial: (trial.suggest_float("x", -5, 5) - 3) ** 2, n_trials=4)
    assert study.trials[5].params == {"x": 4.0} and study.best_value < 0.05


def test_under_hyperband_it_sees_every_bracket():
    def objective(trial):
        value = branching(trial)
        for step in range(9):
            trial.report(value + 1 / (step + 1), step)
            if trial.should_prune():
                raise optuna.TrialPruned
        return value

    study = study_with(pruner=optuna.pruners.HyperbandPruner(1, 9), study_name="fixed")
    study.optimize(objective, n_trials=30)
    assert study.sampler._replay._told == set(range(29))
    assert any(trial.state.name == "PRUNED" for trial in study.trials)


def test_threads_and_open_trials_get_different_points():
    study = study_with()
    study.optimize(branching, n_trials=24, n_jobs=4)
    assert len({str(trial.params) for trial in study.trials}) == 24
    waiting = [study.ask() for _ in range(4)]
    assert len({branching(trial) for trial in waiting}) == 4


def test_several_objectives_are_refused():
    with pytest.raises(ValueError, match="one objective"):
        study_with(directions=["minimize"] * 2).optimize(
            lambda trial: (branching(trial), 0), n_trials=1
        )

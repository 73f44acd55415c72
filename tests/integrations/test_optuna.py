import pickle

import numpy as np
import pytest

optuna = pytest.importorskip("optuna")

from optuna.testing import pytest_samplers as suite  # noqa: E402

from ctbade_tune.integrations.optuna import CTbADESampler  # noqa: E402

optuna.logging.set_verbosity(optuna.logging.ERROR)


class TestOptunasOwnSuite(
    suite.BasicSamplerTestCase,
    suite.RelativeSamplerTestCase,
    suite.MultiObjectiveSamplerTestCase,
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


def accuracy_and_size(trial):
    width, x = trial.suggest_int("width", 1, 30, log=True), trial.suggest_float("x", -1, 1)
    return 1 - 0.5 / width - x**2 / 4, width


def test_several_objectives_under_a_constraint_and_after_a_reload():
    def objective(trial):
        accuracy, size = accuracy_and_size(trial)
        trial.set_constraint("size", size - 12)
        return accuracy, np.inf if trial.number == 2 else size

    unbroken = study_with(directions=["maximize", "minimize"])
    unbroken.optimize(objective, n_trials=26)
    widths = {t.params["width"] for t in unbroken.best_trials if abs(t.params["x"]) < 0.15}
    assert len(widths) >= 8 and min(widths) == 1 and 10 <= max(widths) <= 12
    assert sum(trial.params["width"] > 12 for trial in unbroken.trials[8:]) <= 2
    options = {"storage": optuna.storages.InMemoryStorage(), "study_name": "s"}
    for _ in range(2):
        study = study_with(directions=["maximize", "minimize"], load_if_exists=True, **options)
        study.optimize(objective, n_trials=13)
    assert [t.params for t in study.trials] == [t.params for t in unbroken.trials]


def too_wide(trial):
    return [trial.params["width"] - 7]


@pytest.mark.parametrize("prune", [False, True])
def test_a_constraints_func_steers_the_search_to_the_edge(prune):
    def objective(trial):
        accuracy, size = accuracy_and_size(trial)
        if prune and size > 7:
            raise optuna.TrialPruned
        return accuracy

    sampler = pickle.loads(pickle.dumps(CTbADESampler(seed=0, constraints_func=too_wide)))
    study = optuna.create_study(direction="maximize", sampler=sampler)
    study.optimize(objective, n_trials=22)
    assert study.best_params["width"] == 7 and abs(study.best_params["x"]) < 0.1
    assert sum(trial.params["width"] > 7 for trial in study.trials[10:]) <= 4


def test_many_objectives():
    study = study_with(directions=["minimize"] * 6)
    study.optimize(lambda trial: [branching(trial) * n for n in range(-3, 3)], n_trials=10)
    assert len(study.best_trials) == 10

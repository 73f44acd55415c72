import time
from pathlib import Path

import pytest

from ctbade_tune import Study, StudyError
from tests.helpers import SPACE, bowl, quiet_tune


class Costly:
    prepared = 0

    def prepare(self, space):
        self.prepared += 1

    def __call__(self, params):
        return bowl(params)


@pytest.mark.parametrize(
    "wrong",
    [
        {"strategy": "screend"},
        {"seed": -1},
        {"direction": "up"},
        {"keep_best": -1},
        {"initial": [{"x": 99}]},
        {"n_workers": 0},
        {"trial_timeout": -1},
        {"resources": {"GPU": 1}},
        {"client": "127.0.0.1"},
    ],
    ids=lambda wrong: next(iter(wrong)),
)
def test_a_wrong_argument_costs_no_preparation(wrong):
    train = Costly()
    with pytest.raises((ValueError, TypeError), match=next(iter(wrong))):
        quiet_tune(train, n_trials=1, run_dir="run", **wrong)
    assert train.prepared == 0 and not Path("run").exists()


def test_a_refused_folder_costs_no_preparation():
    train = Costly()
    with (
        Study(SPACE, seed=0, run_dir="run", fingerprint="old", tracking=False),
        pytest.raises(StudyError, match="another driver"),
    ):
        quiet_tune(train, n_trials=1, run_dir="run", fingerprint="old")
    for changed in ({"seed": 1, "fingerprint": "old"}, {"fingerprint": "new"}):
        with pytest.raises(StudyError, match="other settings"):
            quiet_tune(train, n_trials=1, run_dir="run", **changed)
    assert train.prepared == 0


def test_prepare_may_set_the_fingerprint_and_initial_may_be_a_generator():
    class Late(Costly):
        def __init__(self, name):
            self.name = name

        def prepare(self, space):
            self.fingerprint = self.name

    first = quiet_tune(Late("one"), n_trials=1, run_dir="run", initial=({"n": n} for n in [13]))
    assert first.best_params["n"] == 13
    assert len(quiet_tune(Late("one"), n_trials=2, run_dir="run").trials) == 2
    with pytest.raises(StudyError, match="other settings"):
        quiet_tune(Late("two"), n_trials=3, run_dir="run")


def test_shared_inputs_are_outside_the_clocks_and_a_finished_study_needs_none():
    class Slow(Costly):
        def compute_shared_inputs(self):
            self.prepared += 10
            time.sleep(1.2)

    options = {"n_trials": 1, "timeout": 1, "run_dir": "run"}
    assert quiet_tune(first := Slow(), trial_timeout=1, **options).best_trial
    quiet_tune(again := Slow(), **options)
    assert (first.prepared, again.prepared) == (11, 1)

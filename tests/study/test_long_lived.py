"""What people meet when they live with a study: GPUs, settings, copies, listings and tables."""

import os
from dataclasses import dataclass
from pathlib import Path

import pytest
from scipy.spatial.distance import pdist

from ctbade_tune import Choice, Float, History, Int
from ctbade_tune.cli import main
from ctbade_tune.core.space import Space
from tests.helpers import quiet_tune


def test_local_workers_get_several_gpus_each(monkeypatch):
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "1,2,3,4")

    def train(params):
        return int(os.environ["CUDA_VISIBLE_DEVICES"].replace(",", ""))

    result = quiet_tune(train, n_trials=2, n_workers=2, resources={"GPU": 2})
    assert {trial.value for trial in result.trials} == {12, 34}
    with pytest.raises(ValueError, match="need 6 GPUs, and 4 are visible"):
        quiet_tune(train, n_trials=2, n_workers=3, resources={"GPU": 2})


@pytest.mark.parametrize("options", [{}, {"frozen": True}, {"slots": True}])
def test_a_changed_setting_in_a_dataclass_is_named(options, caplog):
    @dataclass(**options)
    class Config:
        scale: float = 1.0

    for budget, config in (1, Config()), (2, Config()), (3, Config(2.0)):
        assert not caplog.messages
        quiet_tune(lambda params: params["x"] * config.scale, n_trials=budget, run_dir="run")  # noqa: B023
    assert "config.scale" in caplog.text


def test_a_copied_trial_brings_its_files():
    def train(params, trial):
        (trial.directory / "weights").write_text(str(params["x"]))
        return params["x"]

    old = quiet_tune(train, n_trials=5, run_dir="old")
    new = quiet_tune(train, n_trials=5, initial=old.trials, run_dir="new")
    assert new.best_directory.is_relative_to(new.run_dir)
    assert float((new.best_directory / "weights").read_text()) == old.best_value


def test_show_sorts_and_compares(capsys):
    best = quiet_tune(n_trials=5, direction="maximize", run_dir="a").best_trials()
    other = quiet_tune(lambda params: params["y"], {"y": Float(0, 1)}, n_trials=2, run_dir="b")
    assert main(["show", "a", "--sort=value"]) == 0
    lines = capsys.readouterr().out.splitlines()[1:6]
    assert [int(line[2:].split()[0]) for line in lines] == [trial.number for trial in best]
    assert main(["show", "a", "--sort=valeu"]) == 1 and "'value'" in capsys.readouterr().err
    assert main(["show", "a", "b"]) == 0
    rows = [line.split() for line in capsys.readouterr().out.splitlines()]
    assert ["best", "value", f"{best[0].value:.6g}", f"{other.best_value:.6g}"] in rows


def test_a_history_leaves_out_crashes_and_totals_and_reads_thousands(caplog):
    rows = ["pool;width;State;value", "max;1.024;finished;0,1", "avg;16;finished;0,9"]
    Path("old.csv").write_text("\n".join([*rows, "max;32;crashed;0", "Total;1072;;1"]))
    space = {"pool": Choice(["max", "avg"]), "width": Int(16, 2048)}
    result = quiet_tune(lambda params: 1, space, n_trials=1, learn_from=History("old.csv"))
    [source] = result.sources
    assert [space["width"].decode(row[1]) for row in source.rows] == [1024, 16]
    assert "crashed (line 4)" in caplog.text and "'Total' row (line 5)" in caplog.text


@pytest.mark.parametrize("others", [{}, {"decay": Float(0, 1)}])
@pytest.mark.parametrize("seed", range(3))
def test_no_training_is_spent_on_a_near_copy_at_a_bound(others, seed):
    space = {"lr": Float(0.01, 1, log=True), **others}
    result = quiet_tune(lambda params: params["lr"], space, n_trials=15, seed=seed)
    rows = [Space(space).encode(trial.params) for trial in result.trials]
    assert pdist(rows, "chebyshev").min() > 0.01 and result.best_value < 0.0105
    assert "'lr' at its lower bound" in result.summary() and "change_space" in result.summary()

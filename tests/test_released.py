"""What release 0.1.0 (567d08d) stored: it opens whole, and resumes by the call that made it."""

import json
import zipfile
from pathlib import Path

import mlflow
import numpy as np
import pytest

from ctbade_tune import load
from ctbade_tune.vision import load_model
from tests import release_calls
from tests.helpers import FIXTURES
from tests.release_calls import CALLS, CLASSIFIERS, probe_files


@pytest.fixture
def expected():
    with zipfile.ZipFile(FIXTURES / "release-0.1.0.zip") as archive:
        archive.extractall()
    return json.loads(Path("expected.json").read_text())


def trials_in(run_dir):
    rows = [[t.params, t.state, t.value, t.curve, t.metrics] for t in load(run_dir).trials]
    return json.loads(json.dumps(rows))


def probabilities(run_dir):
    backbone = release_calls.backbone() if run_dir == "transfer" else None
    return load_model(run_dir, backbone=backbone).predict_proba(probe_files())


@pytest.mark.parametrize("name", CALLS)
def test_it_opens_whole(expected, name):
    assert trials_in(name) == expected[name]["trials"]
    assert [trial.number for trial in load(name).pareto_trials] == expected[name]["front"]


@pytest.mark.parametrize("name", CALLS)
def test_its_call_resumes_it_in_its_own_space(expected, name):
    stored, space = expected[name]["trials"], load(name).space
    CALLS[name](len(stored) + 1)
    *kept, new = trials_in(name)
    assert kept == stored and new[1] != "failed" and load(name).space == space


@pytest.mark.parametrize("name", CLASSIFIERS)
def test_its_model_gives_the_same_probabilities(expected, name):
    assert probabilities(name) == pytest.approx(np.array(expected[name]["probabilities"]), abs=1e-5)


@pytest.mark.parametrize("name", ["scratch", "transfer"])
def test_its_finished_job_keeps_its_model(expected, name):
    CLASSIFIERS[name](len(expected[name]["trials"]))
    assert probabilities(name) == pytest.approx(np.array(expected[name]["probabilities"]), abs=1e-5)


@pytest.mark.parametrize("name", ["command", "transfer"])
def test_its_mlflow_model_loads_beside_this_release(expected, name):
    table = mlflow.pyfunc.load_model(f"{name}/model").predict([str(p) for p in probe_files()])
    found = table[["clear", "sick"]].to_numpy()
    assert found == pytest.approx(np.array(expected[name]["probabilities"]), abs=1e-4)

"""What release 0.2.0 (3489785) stored: it opens whole, and resumes by the call that made it."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest

from ctbade_tune import load
from ctbade_tune.classifier.clock import recorded_seconds
from ctbade_tune.vision import draw_phantoms, load_model
from ctbade_tune.vision.models.pretrained import hub
from ctbade_tune.vision.training.fitting import Fit
from tests import release_calls_0_2
from tests.helpers import FIXTURES
from tests.release_calls_0_2 import CALLS, PROBES


@pytest.fixture
def expected(monkeypatch):
    shutil.unpack_archive(FIXTURES / "release-0.2.0.zip")
    monkeypatch.setattr(hub, "folder_of", release_calls_0_2.folder_of)
    return json.loads(Path("expected.json").read_text())


def same_probabilities(model, stored):
    return model.predict_proba(PROBES) == pytest.approx(np.array(stored["probabilities"]), abs=1e-4)


@pytest.mark.parametrize("name", CALLS)
def test_its_finished_job_keeps_its_model_and_trains_nothing(expected, name, monkeypatch):
    monkeypatch.setattr(Fit, "train_epoch", None)
    stored = Path(name, "metrics.json").read_text()
    Path(name, "report.html").unlink()
    outcome = CALLS[name](len(expected[name]["trials"]))
    assert same_probabilities(outcome.model, expected[name]) and "AUC" in repr(outcome)
    assert same_probabilities(load_model(name), expected[name])
    assert Path(name, "metrics.json").read_text() == stored
    assert f"{json.loads(stored)['test']['auc']:.3f}" in outcome.report.read_text()


@pytest.mark.parametrize("name", CALLS)
def test_its_call_resumes_it_in_its_own_space(expected, name, no_page):
    stored, space = expected[name]["trials"], load(name).space
    old = json.loads(Path(name, "metrics.json").read_text())
    outcome = CALLS[name](len(stored) + 1)
    *kept, new = [[trial.params, trial.state, trial.value] for trial in outcome.study.trials]
    assert kept == stored and new[1] != "failed" and outcome.study.space == space
    for key in "model", "search", "test":
        assert (
            old.keys() <= outcome.metrics.keys() and old[key].keys() <= outcome.metrics[key].keys()
        )


@pytest.mark.parametrize("changed", [{"ensemble": False}, {"refit": False}, {"finalists": 1}])
def test_other_choices_give_a_new_model(expected, changed, caplog, no_page):
    outcome = CALLS["scratch"](len(expected["scratch"]["trials"]), **changed)
    assert not same_probabilities(outcome.model, expected["scratch"]) and "replaced" in caplog.text


def test_the_trials_of_auto_become_models_that_give_their_stored_outputs(
    expected, monkeypatch, no_page
):
    monkeypatch.setattr(Fit, "train_epoch", None)
    stored = {path.parent: np.load(path) for path in Path("auto/trials").rglob("out-of-fold.npy")}
    shutil.rmtree("auto/model")
    outcome = CALLS["auto"](5, largest=True)
    assert len(stored) == 7 and not list(Path("auto").rglob("networks.pt"))
    assert max(row["trainings"] for row in outcome.metrics["finalists"]) == 2
    trainer = release_calls_0_2.ImageTrainer(draw_phantoms(750, 16), folds=2)
    images = trainer.data.images[trainer.splits.validation]
    for folder, outputs in stored.items():
        assert np.array_equal(np.load(folder / "validation.npy"), outputs, equal_nan=True)
        if (model := load_model(folder)).members[0].params["kind"] != "head":
            rows = np.flatnonzero(~np.isnan(outputs[:, 0]))[:5]
            assert model.logits(images[rows]) == pytest.approx(outputs[rows], abs=1e-3)


def test_model_format_5_metrics_format_4_and_clock_format_1(monkeypatch):
    """The same call made this archive with the release that brought these formats."""
    shutil.unpack_archive(FIXTURES / "model-5-metrics-4.zip")
    monkeypatch.setattr(hub, "folder_of", release_calls_0_2.folder_of)
    for folder, probabilities in json.loads(Path("expected.json").read_text()).items():
        assert same_probabilities(load_model(folder), {"probabilities": probabilities})
    stored = json.loads(Path("auto/metrics.json").read_text())
    monkeypatch.setattr(Fit, "train_epoch", None)
    metrics = CALLS["auto"](4).metrics
    assert metrics["test"].items() > stored["test"].items() and metrics["unit"] == "image"
    assert metrics["model"] == stored["model"] and recorded_seconds(Path("auto")) > 0
    assert json.loads(Path("auto/metrics.json").read_text()) == stored

"""Stored studies and models of volumes: release 0.2.0's, by slice, and those of model format 6."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest

from ctbade_tune import load
from ctbade_tune.vision import load_model
from tests.helpers import FIXTURES
from tests.release_calls_volumes import BY_SLICE, BY_VOLUME, VOLUMES


def unpacked(archive, name):
    shutil.unpack_archive(FIXTURES / archive)
    expected = np.array(json.loads(Path("expected.json").read_text())[name])
    assert load_model(name).predictions(VOLUMES[:4]) == pytest.approx(expected, abs=1e-4)
    return json.loads(Path(name, "metrics.json").read_text())


@pytest.mark.parametrize("name", BY_SLICE)
def test_a_study_from_before_units_resumes_with_its_own_unit_and_splits(name, no_page):
    stored, first = unpacked("volumes-0.2.0.zip", name), load(name).trials[0]
    assert BY_SLICE[name](1).metrics["test"].items() > stored["test"].items()
    outcome = BY_SLICE[name](2)
    assert outcome.study.trials[0] == first and len(outcome.study.trials) == 2
    assert (
        outcome.model.unit == "image"
        and outcome.metrics["audit"]["counts"] == stored["audit"]["counts"]
    )


@pytest.mark.parametrize("name", BY_VOLUME)
def test_model_format_6_and_metrics_format_5(name):
    stored = unpacked("model-6-metrics-5.zip", name)
    assert BY_VOLUME[name](1).metrics == stored and stored["unit"] == "volume"


@pytest.mark.parametrize("name", ["head", "scratch3d"])
def test_the_other_kinds_in_model_format_6(name):
    shutil.unpack_archive(FIXTURES / "model-6-metrics-5.zip")
    expected = np.array(json.loads(Path("expected.json").read_text())[name])
    assert load_model(name).predict_proba(VOLUMES[:4]) == pytest.approx(expected, abs=1e-4)


def test_a_stored_appearance_tells_the_same_images_apart(caplog):
    shutil.unpack_archive(FIXTURES / "model-6-metrics-5.zip")
    load_model("head").predict(VOLUMES)
    assert not caplog.text
    load_model("head").predict(255 - VOLUMES)
    assert "30 of 30 volumes" in caplog.text

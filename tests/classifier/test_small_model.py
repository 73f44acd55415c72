"""The default model is the smallest blend within noise, and the folder keeps little else."""

from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from ctbade_tune import tune_classifier
from ctbade_tune.classifier.blending import Blender
from ctbade_tune.classifier.trimming import MOST_NETWORKS, Network, path_of, smallest_within_noise
from ctbade_tune.vision import load_model
from ctbade_tune.vision.training.fitting import Fit
from tests.classifier.test_auto import DATA, networks, tiny_hub, trainer  # noqa: F401 (fixtures)
from tests.helpers import QUIET

LABELS = np.arange(600) % 2


def chosen(margins, works):
    """Return the places that are kept of families with these margins, and the path."""
    outputs = np.stack([np.column_stack([-own, own]) for own in margins])
    blender = Blender(DATA.labelling, outputs, range(len(works)), LABELS)
    path = path_of(blender, [Network([at], work) for at, work in enumerate(works)])
    return smallest_within_noise(path, blender, np.arange(len(LABELS))).places, path


def noisy(seed):
    return LABELS - 0.5 + np.random.default_rng(seed).normal(0, 0.6, len(LABELS))


def test_a_costly_twin_goes_and_a_network_that_adds_something_stays():
    twin = noisy(0) + (noisy(9) - noisy(8)) / 100
    assert chosen([noisy(0), twin], [1e9, 1e10])[0] == [0]
    assert chosen([noisy(0), twin], [1e10, 1e9])[0] == [1]
    assert chosen([noisy(0), noisy(1)], [1e9, 1e10])[0] == [0, 1]


@settings(max_examples=15)
@given(st.lists(st.floats(1e6, 1e10), min_size=1, max_size=8))
def test_the_path_loses_one_network_a_step_and_the_choice_has_few(works):
    places, path = chosen([noisy(seed) for seed in range(len(works))], works)
    assert [len(step.places) for step in path] == [*range(len(works), 0, -1)]
    assert len(places) == min(len(works), MOST_NETWORKS)  # Each of these adds something.


def without_weights(folder):
    trainings = Path(folder).glob("trials/**/validation.npy")
    return [path for path in trainings if not path.with_name("weights.pt").exists()]


def test_the_default_is_small_and_its_folder_resumes_and_gives_the_largest(monkeypatch, no_page):
    def job(folder="run", trials=10, **more):
        return tune_classifier(trainer(), folder, n_trials=trials, seed=0, **more, **QUIET)

    first, whole = job(), job("whole", largest=True)
    metrics, images = first.metrics, DATA.images[:5]
    count = sum(finalist["networks"] for finalist in metrics["finalists"])
    assert count == metrics["model"]["networks"] == len(first.model.members) <= MOST_NETWORKS
    assert (
        count < len(whole.model.members) and without_weights("run") and not without_weights("whole")
    )
    assert sum(blend["chosen"] for blend in metrics["blends"]) == 1
    assert load_model("run").predict_proba(images) == pytest.approx(
        first.model.predict_proba(images)
    )
    assert load_model(first.study.best_directory).members

    with monkeypatch.context() as patch:
        patch.setattr(Fit, "train_epoch", None)
        assert job().metrics == metrics
    assert len(job(ensemble=False).model.members) == 1
    larger = job(largest=True).metrics
    assert larger["model"]["networks"] > count and not larger["search"]["warnings"]
    assert len(job(trials=11).model.members) <= MOST_NETWORKS

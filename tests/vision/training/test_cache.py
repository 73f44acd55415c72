import os
import pickle
import shutil
import tempfile
from collections import namedtuple
from pathlib import Path

import numpy as np
import pytest
from torch import nn

from ctbade_tune import Choice, tune_classifier
from ctbade_tune.cli import main
from ctbade_tune.vision import ImageTrainer, draw_phantoms, load_model
from ctbade_tune.vision.training.cache import FeatureCache
from tests.helpers import QUIET, quiet_tune
from tests.vision.training.test_scan_transfer import scan_trainer, small_backbone


@pytest.fixture(scope="module")
def data():
    return draw_phantoms(60, 32)


@pytest.fixture
def temporary(tmp_path, monkeypatch):
    (folder := tmp_path / "temporary").mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(folder))
    return folder


def stored_bytes(folder):
    return sum(path.stat().st_size for path in folder.rglob("[0-9].npy"))


@pytest.mark.parametrize("bound", ["cache_gb", "the disk", "nothing"])
def test_the_cache_is_bounded_and_the_rest_is_computed_alike(data, temporary, monkeypatch, bound):
    def batches(trainer):
        runner = trainer.runner
        feed = runner.kind_of({}).feed(runner, runner.completed({"augmentation": 0}))
        rows = np.random.default_rng(0).permutation(trainer.splits.development)
        return np.stack([feed.plain(rows, mirrored) for mirrored in (False, True)])

    expected = batches(whole := scan_trainer(data))
    everything = stored_bytes(temporary)
    assert everything > 800_000 and whole
    if bound == "the disk":
        monkeypatch.setattr(shutil, "disk_usage", lambda _: namedtuple("Usage", "free")(600_000))
    trainer = scan_trainer(data, cache_gb={"cache_gb": 3e-4, "the disk": 4, "nothing": 0}[bound])
    assert batches(trainer) == pytest.approx(expected, abs=2e-3)
    taken = stored_bytes(temporary) - everything
    assert taken < 1000 if bound == "nothing" else 250_000 < taken < 301_000
    assert 0 <= trainer({}) <= 1


def test_it_does_not_travel_and_a_finished_study_does_not_make_it(data, monkeypatch, no_page):
    trainer = scan_trainer(data)
    before = len(pickle.dumps(trainer))
    options = {"n_trials": 2, "seed": 0, **QUIET}
    first = tune_classifier(trainer, "run", **options)
    assert len(pickle.dumps(trainer)) < before + 5000
    monkeypatch.setattr(FeatureCache, "get", None)
    assert tune_classifier(scan_trainer(data), "run", **options).metrics == first.metrics


def test_a_dask_worker_on_another_machine_makes_its_own_and_removes_it(data, temporary):
    distributed = pytest.importorskip("distributed")
    driver, report = os.getpid(), Path("made").absolute()

    class Elsewhere(ImageTrainer):
        def compute_shared_inputs(self):
            assert os.getpid() != driver
            super().compute_shared_inputs()
            report.write_text(str(stored_bytes(report.parent / "worker")))

    trainer = Elsewhere(data, backbone=small_backbone(), max_epochs=1)
    shutil.rmtree(next(temporary.iterdir()))  # another machine does not see the driver's folder
    loopback = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    size = {"n_workers": 1, "threads_per_worker": 1, "local_directory": "worker"}
    with distributed.Client(**size, **loopback) as client:
        assert quiet_tune(trainer, None, n_trials=1, client=client).best_trial
        assert int(report.read_text()) > 0 == stored_bytes(Path("worker")) + stored_bytes(temporary)


def test_the_search_chooses_among_backbones_and_the_model_has_one(two_classes, no_page):
    blind = nn.Sequential(nn.Threshold(99, 0), nn.Conv2d(3, 2, 1), nn.Conv2d(2, 2, 1))
    trainer = ImageTrainer(draw_phantoms(60, 16), backbone=[blind, small_backbone()], max_epochs=1)
    trainer.data.images[trainer.data.labels == 0] //= 3
    assert trainer.space["backbone"].values == ("Sequential 1", "Sequential 2")
    space = {"lr": Choice([0.05, 0.1])}
    outcome = tune_classifier(trainer, "run", space=space, n_trials=4, seed=0, **QUIET)
    assert {member.params["backbone"] for member in outcome.model.members} == {"Sequential 2"}
    assert outcome.metrics["model"]["backbone"] == "Sequential 2"
    again = load_model("run", backbone=small_backbone())
    assert (again.logits(trainer.data.images) == outcome.model.logits(trainer.data.images)).all()
    with pytest.raises(ValueError, match="did you mean 'Sequential"):
        quiet_tune(trainer, {"backbone": Choice(["Sequential"])}, n_trials=1)


def test_each_backbone_needs_its_own_weights(two_classes, capsys, no_page):
    flags = "--backbone resnet18 --backbone resnet34 --weights one.pth --out run"
    assert main(["images", str(two_classes), *flags.split()]) == 1
    assert "does not match 2 backbones" in capsys.readouterr().err

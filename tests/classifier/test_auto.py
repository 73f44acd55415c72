"""The job with backbone="auto", on tiny networks in place of the hub's."""

import json
import shutil
from dataclasses import replace
from pathlib import Path

import mlflow
import numpy as np
import onnxruntime
import pytest
import torch

from ctbade_tune import Choice, StudyError, load, tune, tune_classifier
from ctbade_tune.classifier import portfolio
from ctbade_tune.classifier.gradcam import grad_cam
from ctbade_tune.cli import main
from ctbade_tune.vision import ImageTrainer, draw_phantoms, load_model
from ctbade_tune.vision.runner import Runner
from ctbade_tune.vision.setup.backbone_loading import BACKBONES
from ctbade_tune.vision.training.fitting import Fit
from tests.helpers import QUIET, study_runs
from tests.vision.libraries import saved, serve_as_hub

DATA = draw_phantoms(80, 28)
FEW = {"parameters": (None, 100)}
OPTIONS = {"n_trials": 4, "seed": 0, **QUIET}


@pytest.fixture(scope="module")
def networks(tmp_path_factory):
    folders = {name: tmp_path_factory.mktemp("network") for name in BACKBONES}
    saved("resnet", folders[BACKBONES[0]])
    saved("dinov2_with_registers", folders[BACKBONES[1]], patch_size=14, image_size=28)
    return folders


@pytest.fixture(autouse=True)
def tiny_hub(networks, monkeypatch):
    """Names that are taken out of it cannot be had."""
    return serve_as_hub(dict(networks), monkeypatch)


def trainer(data=DATA, **options):
    made = ImageTrainer(data, backbone="auto", **{"max_epochs": 2, "folds": 2, **options})
    made.space["resolution"] = Choice([56])
    return made


def kinds(result):
    return [trial.params["kind"] for trial in result.trials]


def test_one_study_tries_every_kind_and_its_model_needs_nothing_else(store, tiny_hub):
    outcome = tune_classifier(trainer(), "run", n_trials=9, seed=0, progress=False)
    assert kinds(outcome.study)[:4] == ["head", "head", "scratch", "finetune"]
    assert {trial.state for trial in outcome.study.trials} == {"complete"}
    assert len(study_runs(store)[1]) == 9 and "portfolio" not in outcome.study.summary()
    assert sum(each["share"] for each in outcome.metrics["finalists"]) == pytest.approx(1)
    assert "out-of-fold" in outcome.report.read_text() and outcome.metrics["baselines"]["untuned"]

    tiny_hub.clear()
    expected = outcome.model.predict_proba(DATA.images[:5])
    assert load_model("run").predict_proba(DATA.images[:5]) == pytest.approx(expected)
    served = mlflow.pyfunc.load_model("run/model").predict(DATA.images[:5])
    assert served.to_numpy() == pytest.approx(expected)


def blended(runner, members, coefficients):
    weighted = [m._replace(coefficient=c) for m, c in zip(members, coefficients, strict=True)]
    return runner.classifier(weighted, averaged=False)


def of_every_kind(runner):
    recipes = [{"backbone": name, "resolution": 56} for name in BACKBONES]
    recipes += [recipes[1] | {"kind": "finetune"}, {"kind": "scratch", "width": 4}]
    return [runner.train(each, seed=0) for each in recipes]


def test_a_saved_network_gives_the_logits_that_it_was_scored_by():
    runner = trainer().runner
    rows = runner.splits.folds[0][1]
    for trained in of_every_kind(runner)[2:]:
        runner.classifier(trained.members[:1]).save("model")
        found = load_model("model").logits(DATA.images[rows])
        assert np.diff(found) == pytest.approx(np.diff(trained.outputs[: len(rows)]), abs=1e-4)


def test_a_blend_holds_a_backbone_once_and_has_heat_maps_and_onnx():
    runner = trainer().runner
    members = [trained.members[0] for trained in of_every_kind(runner)]
    other = runner.train({"backbone": BACKBONES[0], "resolution": 84, "depths": 4}, 0).members[0]
    model = blended(runner, [*members, other], [0.3, 0.2, 0.4, 0.5, 0.1])
    model.save("model")
    first, *_, last = torch.load("model/weights.pt", weights_only=True)
    shared = [name for name in first if name.startswith("features")]
    assert shared and all(first[name].data_ptr() == last[name].data_ptr() for name in shared)
    for member in members:
        heat = grad_cam(runner.classifier([member]), DATA.images[:4], np.eye(2)[[0, 1, 0, 1]] - 0.5)
        assert heat.shape == (4, 28, 28) and heat.max() == pytest.approx(1)
    session = onnxruntime.InferenceSession(load_model("model").export_onnx("model.onnx"))
    [found] = session.run(None, {"images": DATA.images[:4]})
    assert found == pytest.approx(model.predict_proba(DATA.images[:4]), abs=5e-3)


def test_heads_of_several_depths_add_up_to_one():
    runner, weights = trainer().runner, [0.3, 0.9]
    heads = [runner.train({"resolution": 56, "depths": n}, 0).members[0] for n in (2, 4)]
    apart = blended(runner, heads, weights)
    summed = runner.classifier([runner.kind_of({}).merge(apart.members)])
    assert summed.logits(DATA.images[:5]) == pytest.approx(apart.logits(DATA.images[:5]), abs=1e-3)


def test_no_choice_depends_on_the_test_split(no_page):
    data = replace(DATA, splits=["train"] * 60 + ["test"] * 20)
    flipped = replace(data, labels=np.where(np.arange(80) < 60, data.labels, 1 - data.labels))
    one, other = (
        tune_classifier(trainer(each), folder, positive=data.classes[0], **OPTIONS)
        for each, folder in ((data, "one"), (flipped, "other"))
    )
    assert one.model.decision == other.model.decision
    assert (one.model.predict_proba(data.images) == other.model.predict_proba(data.images)).all()
    assert one.metrics["test"]["auc"] == pytest.approx(1 - other.metrics["test"]["auc"])


def test_the_best_networks_get_their_other_folds_once(monkeypatch, no_page):
    monkeypatch.setattr(Runner, "scored_folds", 1)
    only_scratch = trainer(folds=3)
    only_scratch.space |= {"kind": Choice(["scratch", "head", "finetune"])}
    options = OPTIONS | {"n_trials": 1, "feasible": lambda params: params["kind"] == "scratch"}
    options |= {"largest": True}
    outcome = tune_classifier(only_scratch, "run", **options)
    assert len(outcome.model.members) == 3
    assert outcome.metrics["validation"]["images"] == len(only_scratch.splits.development)
    monkeypatch.setattr(Fit, "train_epoch", None)
    Path("run/metrics.json").unlink()
    assert tune_classifier(only_scratch, "run", **options).metrics == outcome.metrics


def test_the_whole_model_obeys_the_limits_and_no_trial_is_spent_beyond_them(no_page):
    outcome = tune_classifier(trainer(), "run", limits={"parameters": (None, 9000)}, **OPTIONS)
    assert outcome.metrics["model"]["parameters"] <= 9000
    assert "scratch" in kinds(outcome.study) and len(outcome.study.best_trials()) == 4
    assert len(tune_classifier(trainer(), "one", ensemble=False, **OPTIONS).model.members) == 1


def test_on_a_cluster(monkeypatch, no_page):
    """Local workers get the same pickles, and test_retraining.py has those."""
    monkeypatch.setattr(Runner, "train_on", None)  # here, but not in the worker
    distributed = pytest.importorskip("distributed")
    loopback = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with distributed.Client(n_workers=1, threads_per_worker=1, **loopback) as client:
        outcome = tune_classifier(trainer(), "run", client=client, **OPTIONS)
    assert len(outcome.study.best_trials()) == 4 and outcome.model.predict(DATA.images[:1])


def test_plain_tune_takes_it_too():
    result = tune(trainer(), n_trials=2, run_dir="run", seed=0, **QUIET)
    assert kinds(result)[0] == "head" and load_model("run").predict(DATA.images[:1])


class TestWithoutTheHub:
    def test_it_says_so_and_trains_from_scratch_also_once_the_hub_is_back(
        self, tiny_hub, caplog, no_page
    ):
        networks = dict(tiny_hub)
        tiny_hub.clear()
        tune_classifier(trainer(), "run", **OPTIONS | {"n_trials": 1})
        assert "no route), so the search trains from scratch" in caplog.text
        tiny_hub.update(networks)
        outcome = tune_classifier(trainer(), "run", **OPTIONS | {"n_trials": 2})
        assert kinds(outcome.study) == ["scratch"] * 2

    def test_a_study_that_began_with_it_names_the_cure(self, tiny_hub, no_page):
        tune_classifier(trainer(), "run", **OPTIONS | {"n_trials": 1})
        del tiny_hub[BACKBONES[1]]
        with pytest.raises(StudyError, match="Resume it where they are available"):
            tune_classifier(trainer(), "run", **OPTIONS)


class TestByTheClock:
    """The clock is the test's own: each trial takes a minute."""

    @pytest.fixture
    def slow(self, monkeypatch):
        seen = []
        spent = property(lambda clock: clock._spent_before + 60 * len(seen))
        monkeypatch.setattr("ctbade_tune.classifier.clock.Clock.spent", spent)
        return seen

    @pytest.mark.parametrize("backbone", ["auto", None])
    def test_it_is_a_budget_with_an_early_model_and_a_finished_job_stays(
        self, slow, backbone, no_page
    ):
        def note(result):
            slow.append(Path("run/model/weights.pt").exists() and load_model("run").classes)

        def job(limit):
            made = trainer() if backbone else ImageTrainer(DATA, max_epochs=1)
            return tune_classifier(made, "run", time_limit=limit, callback=note, seed=0, **QUIET)

        first = job(240)
        assert 3 <= len(first.study.trials) <= 5 and slow[0] == DATA.classes
        slow.clear()
        Path("run/clock.json").write_text('{"seconds": 200}')
        assert job(240).metrics == first.metrics
        assert len(job(620).study.trials) > len(first.study.trials)

    def test_it_ends_though_no_trial_meets_the_limits(self, no_page):
        with pytest.raises(StudyError, match="no trial gives a model"):
            tune_classifier(
                trainer(), "run", time_limit=2, limits={"latency_ms": (None, 1e-6)}, **QUIET
            )

    def test_too_short_a_limit_still_gives_a_model(self, caplog, no_page):
        outcome = tune_classifier(trainer(), "run", time_limit=0.01, **QUIET)
        assert len(outcome.study.trials) == 1 and "though time_limit=0.01" in caplog.text


def test_the_command_defaults_to_it_but_not_for_a_study_that_began_without(two_classes, no_page):
    flags = ["--trials", "1", "--epochs", "1", "--no-tracking"]
    assert main(["images", str(two_classes), "--out", "new", *flags]) == 0
    assert kinds(load("new")) == ["head"] and load_model("new").size == 32
    for more in (["--backbone", "none"], []):
        assert main(["images", str(two_classes), "--out", "old", "--single", *flags, *more]) == 0
    assert "kind" not in load("old").space


@pytest.mark.parametrize(
    ("call", "cure"),
    [
        (lambda: tune_classifier(trainer(), "run", time_limit=-1), "time_limit"),
        (lambda: tune_classifier(trainer(), "run"), "time_limit"),
        (lambda: tune_classifier(trainer(), "run", n_trials=1, limits=FEW), "--max-parameters"),
        (lambda: ImageTrainer(DATA, backbone=["auto", torch.nn.ReLU()]), "your own module alone"),
        (lambda: ImageTrainer(DATA, backbone="auto", transfer="scans"), 'not "auto"'),
    ],
)
def test_refusals_come_before_anything_is_written(call, cure):
    with pytest.raises(ValueError, match=cure):
        call()
    assert not Path("run").exists()


def test_a_further_backbone_joins_the_choice(networks, tiny_hub, no_page):
    tiny_hub["org/medical"] = shutil.copytree(networks[BACKBONES[0]], Path("medical").absolute())
    made = ImageTrainer(DATA, backbone=["auto", "org/medical"], max_epochs=1, folds=2)
    study = tune_classifier(made, "run", **OPTIONS | {"n_trials": 3}).study
    assert {trial.params["backbone"] for trial in study.trials} == {*BACKBONES, "org/medical"}


@pytest.mark.parametrize("size", [28, 224])
def test_the_portfolio_lies_in_the_space(size):
    space = ImageTrainer(draw_phantoms(40, size), backbone="auto").space
    rows = portfolio.read_rows(size)
    assert len({row.images for row in rows}) >= 3
    for row in rows:
        assert all(0 <= space[name].encode(value) <= 1 for name, value in row.params.items())


def test_a_stored_blend_keeps_its_probabilities(request):
    folder = (
        shutil.unpack_archive(request.config.rootpath / "tests/fixtures/auto-0.2.0.zip") or "run"
    )
    expected = json.loads(Path("expected.json").read_text())
    images = np.array(expected["images"], np.uint8)
    found = load_model(folder).predict_proba(images)
    assert found == pytest.approx(np.array(expected["probabilities"]), abs=1e-4)
    assert kinds(load(folder)) == expected["kinds"]
    assert json.loads(Path("run/metrics.json").read_text())["format"] == 3

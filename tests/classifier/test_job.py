import csv
import io
import json
import shutil
from dataclasses import replace
from pathlib import Path

import mlflow
import numpy as np
import pytest

from ctbade_tune import Choice, Float, tune_classifier
from ctbade_tune.cli import main
from ctbade_tune.results.findings import Findings
from ctbade_tune.results.report.classifier_page import classifier_summary
from ctbade_tune.vision import ImageTrainer, draw_phantoms, load_images, load_model
from ctbade_tune.vision.training.fitting import Fit
from tests.helpers import QUIET, study_runs
from tests.vision.images import write_classes

ODD = ["<script>alert(1)", "=cmd $\\x$"]


def small_trainer(data, max_epochs=2):
    trainer = ImageTrainer(data, space={"lr": Float(1e-3, 1e-2)}, max_epochs=max_epochs)
    trainer.defaults |= {"depth": 2, "width": 4, "batch_size": 8}
    return trainer


def test_the_command_the_saved_model_and_mlflow_agree(store, tmp_path, capsys):
    images = write_classes(tmp_path / "images", dict.fromkeys(ODD, 20))
    options = ["--trials", "2", "--epochs", "2", "--size", "16", "--positive", ODD[1]]
    options += ["--backbone", "none"]
    assert main(["images", str(images), "--out", "run", "--sensitivity", "0.5", *options]) == 0
    metrics, page = (
        json.loads(Path("run/metrics.json").read_text()),
        Path("run/report.html").read_text(),
    )
    assert metrics["positive"] == ODD[1] and set(metrics["baselines"]) == {
        "untuned",
        "file_properties",
    }
    assert "set for a sensitivity of 0.5" in page
    assert "not a diagnostic device" in page and "<script" not in page and "&lt;script" in page
    assert f"{metrics['test']['auc']:.3f}" in page and 'src="http' not in page

    capsys.readouterr()
    assert main(["predict", "run", str(images)]) == 0
    header, *rows = csv.reader(io.StringIO(capsys.readouterr().out))
    assert header[2:] == [f"p_{name}" for name in ODD] and len(rows) == 40
    assert {row[1] for row in rows} <= {ODD[0], f"'{ODD[1]}"}
    printed = np.array([row[2:] for row in rows], dtype=float)

    parent, children = study_runs(store)
    assert len(children) == 2 and parent.data.metrics["test_auc"] == metrics["test"]["auc"]
    logged = mlflow.pyfunc.load_model(f"runs:/{parent.info.run_id}/model")
    assert logged.predict([row[0] for row in rows]).to_numpy() == pytest.approx(printed)
    assert logged.predict(load_images(images, 16).images).to_numpy() == pytest.approx(printed)


def test_no_choice_depends_on_the_test_split():
    data = replace(draw_phantoms(80, 16), splits=["train"] * 40 + ["val"] * 20 + ["test"] * 20)
    flipped = replace(data, labels=np.where(np.arange(80) < 60, data.labels, 1 - data.labels))
    options = {"n_trials": 3, "seed": 0, "positive": data.classes[0], "refit": True, **QUIET}
    one, other = (
        tune_classifier(small_trainer(each), folder, **options)
        for each, folder in ((data, "one"), (flipped, "other"))
    )
    assert one.model.decision == other.model.decision
    assert (one.model.predict_proba(data.images) == other.model.predict_proba(data.images)).all()
    assert one.metrics["test"]["auc"] == pytest.approx(1 - other.metrics["test"]["auc"])
    assert one.metrics["synthetic"] and "synthetic" in repr(one) and one.model.synthetic
    assert "The images are synthetic" in one.report.read_text()
    assert not Path("mlflow.db").exists()


def test_fresh_seeds_choose_and_a_second_call_trains_nothing(tmp_path, monkeypatch, no_page):
    data = load_images(write_classes(tmp_path / "images", dict.fromkeys("abc", 15)), 16)
    options = {"n_trials": 4, "finalists": 3, "seed": 0, "strategy": "random", **QUIET}
    first = tune_classifier(small_trainer(data), "run", **options)
    finalists = first.metrics["finalists"]
    fresh = [np.mean(each["fresh_scores"]) for each in finalists]
    assert fresh == sorted(fresh, reverse=True) and len(first.model.members) == 2 * len(finalists)
    assert first.metrics["positive"] is None and first.study.trials[0].params == {"lr": 3e-3}
    monkeypatch.setattr(Fit, "train_epoch", None)
    assert tune_classifier(small_trainer(data), "run", **options).metrics == first.metrics
    tune_classifier(small_trainer(data), "run", ensemble=False, **options)
    assert [m.params["lr"] for m in load_model("run").members] == [finalists[0]["params"]["lr"]]


def test_the_recommended_trial_is_a_finalist_and_a_finished_job_keeps_it(
    two_classes, monkeypatch, no_page
):
    def finalist_when_recommending(place, n_trials):
        def findings(result):
            return Findings(result.best_trials()[place:], [])

        monkeypatch.setattr("ctbade_tune.classifier.selection.findings_of", findings)
        options = {"n_trials": n_trials, "finalists": 1, "seed": 0, **QUIET}
        outcome = tune_classifier(small_trainer(two_classes), "run", **options)
        return outcome.metrics["finalists"][0]["trial"], outcome.study.best_trials()

    chosen, best = finalist_when_recommending(1, n_trials=3)
    assert chosen == best[1].number
    assert finalist_when_recommending(0, n_trials=3)[0] == chosen


def test_the_trainers_prior_follows_its_defaults_until_it_is_set(two_classes, no_page):
    trainer = small_trainer(two_classes)
    trainer.defaults = {**trainer.defaults, "lr": 2e-3}
    assert trainer.prior["lr"] == 2e-3
    trainer.prior = {"lr": 4e-3}
    outcome = tune_classifier(trainer, "run", n_trials=1, **QUIET)
    assert outcome.study.trials[0].params == {"lr": 4e-3}


def test_an_unknown_positive_class_is_refused_before_training(two_classes, no_page):
    with pytest.raises(ValueError, match="did you mean 'sick'"):
        tune_classifier(ImageTrainer(two_classes), "run", positive="Sick", n_trials=1)
    assert not Path("run").exists()


@pytest.mark.parametrize("refit", [False, True])
def test_the_untuned_default_is_made_as_the_model_is(refit):
    """With only the defaults to choose from, like against like is the very same model."""
    trainer = small_trainer(draw_phantoms(60, 16))
    trainer.space = {name: Choice([value]) for name, value in trainer.defaults.items()}
    outcome = tune_classifier(trainer, "run", n_trials=1, refit=refit, **QUIET)
    metrics, tuning = outcome.metrics, outcome.metrics["tuning"]
    assert tuning["networks"] == tuning["untuned_networks"] == len(outcome.model.members) > 1
    assert metrics["baselines"]["untuned"] == metrics["test"]
    assert tuning["interval"][0] < tuning["auc_gain"] == 0 < tuning["interval"][1]
    for text in repr(outcome), outcome.report.read_text():
        assert "Tuning made no difference" in text and "The images are synthetic, so" in text
    for interval, words in (([0.01, 0.1], "Tuning helped"), ([-0.1, -0.01], "Tuning did harm")):
        assert words in classifier_summary(metrics | {"tuning": tuning | {"interval": interval}})
    limited = {"tuning": tuning | {"interval": interval}, "limits": {"parameters": [None, 9]}}
    assert "perhaps for its limits" in classifier_summary(metrics | limited)


def test_a_rare_class_is_found_and_a_stored_rule_is_kept(tmp_path, caplog, no_page):
    data = load_images(write_classes(tmp_path / "images", {"common": 60, "rare": 12}), 16)
    options = {"n_trials": 1, "seed": 0, "ensemble": False, **QUIET}
    outcome = tune_classifier(small_trainer(data, 8), "run", **options)
    model = load_model("run")
    assert model.decision == outcome.model.decision and model.decision.shares[1] < 0.25
    called = np.array(model.predict(data.images)) == "rare"
    assert (called == (model.predict_proba(data.images)[:, 1] > model.decision.shares[1])).all()
    assert called[data.labels == 1].any() and "recall of rare: " in repr(outcome)

    stored = json.loads(Path("run/model/model.json").read_text())
    stored["decision"] = {"scale": 2.0, "offsets": [1, -1], "positive": None, "threshold": None}
    Path("run/model/model.json").write_text(json.dumps(stored))
    before = load_model("run").decision
    assert tune_classifier(small_trainer(data, 8), "run", **options).model.decision == before
    assert load_model("run").decision == before
    shutil.rmtree("run/model")
    assert (
        tune_classifier(small_trainer(data, 8), "run", **options).model.decision == model.decision
    )
    assert "is replaced" not in caplog.text

    outcome = tune_classifier(
        small_trainer(data, 8), "run", positive="rare", sensitivity=0.9, **options
    )
    assert "is replaced" in caplog.text and "takes 9 independent positives" in caplog.text
    assert outcome.metrics["validation"]["sensitivity"] == 1 and "cannot vouch" in repr(outcome)
    assert load_model("run").decision.sensitivity == 0.9


@pytest.mark.parametrize(
    ("options", "cure"),
    [({"sensitivity": 0.9}, "needs positive=")]
    + [({"sensitivity": bad, "positive": "sick"}, "such as 0.95") for bad in (95, 1, 0, "0.9")],
)
def test_a_sensitivity_that_cannot_be_set_is_refused_before_training(
    two_classes, options, cure, no_page
):
    with pytest.raises(ValueError, match=cure):
        tune_classifier(ImageTrainer(two_classes), "run", n_trials=1, **options)
    assert not Path("run").exists()

"""A trial of any kind has a curve and a model, and a fault in one costs no more than it must."""

import errno
import io
import json
import os
import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import torch

from ctbade_tune import Choice, Float, StudyError, load, tune, tune_classifier
from ctbade_tune.classifier import assessment, job_trainer
from ctbade_tune.classifier.candidates import Shelf
from ctbade_tune.vision import ImageTrainer, load_model
from ctbade_tune.vision.kinds.head import Head
from ctbade_tune.vision.setup.backbone_loading import BACKBONES
from ctbade_tune.vision.training import fitting
from tests.classifier.test_auto import DATA, OPTIONS, networks, tiny_hub, trainer  # noqa: F401
from tests.helpers import QUIET, run_python
from tests.vision.libraries import saved

pytestmark = pytest.mark.usefixtures("no_page")


def test_every_kind_has_a_curve_and_a_folder_that_loads():
    study = tune_classifier(trainer(), "run", keep_best=None, **OPTIONS).study
    assert {trial.params["kind"] for trial in study.trials} == {"head", "finetune", "scratch"}
    for trial in study.trials:
        assert trial.curve[-1][1] == trial.value
        assert len(trial.curve) == (1 if trial.params["kind"] == "head" else 2)
        model = load_model(study.directory_of(trial))
        assert model.members[0].params["kind"] == trial.params["kind"]
        assert model.predict_proba(DATA.images[:3]).shape == (3, 2)


def test_a_heads_folder_leaves_its_backbone_out_and_knows_it_again(tiny_hub, tmp_path):  # noqa: F811
    made = trainer()
    folder = tune(made, n_trials=1, run_dir="run", seed=0, **QUIET).best_directory
    assert list(torch.load(folder / "weights.pt")[0]) == ["head.weight", "head.bias"]
    expected = load_model("run").predict_proba(DATA.images[:3])
    load_model(folder / "refit").save("whole")
    saved("resnet", tmp_path / "other", hidden_act="gelu", embedding_size=7)
    tiny_hub[BACKBONES[0]] = tmp_path / "other"
    with pytest.raises(ValueError, match="has changed since the trial"):
        load_model(folder)
    assert load_model("whole").predict_proba(DATA.images[:3]) == pytest.approx(expected)


def test_no_trial_of_several_lengths_is_stopped_early():
    made = trainer(
        max_epochs=20, space={"kind": Choice(["scratch"]), "lr": Float(1e-6, 1e-2, log=True)}
    )
    made.defaults |= {"width": 2, "depth": 1, "batch_size": 99}
    result = tune(made, n_trials=8, run_dir="run", seed=0, **QUIET)
    assert {trial.state for trial in result.trials} == {"complete"}
    starts = [json.loads(line) for line in Path("run/journal.jsonl").read_text().splitlines()]
    assert not any(event.get("thresholds") for event in starts)
    assert [epoch for epoch, _ in result.trials[0].curve] == [1, 4, 16, 20]


def test_the_front_keeps_its_networks_and_the_rest_only_the_best_few(monkeypatch):
    monkeypatch.setattr("ctbade_tune.classifier.candidates._KEPT_OF_A_FAMILY", 1)
    made = trainer(space={"kind": Choice(["scratch"]), "width": Choice([1, 2, 3, 4, 5, 6])})
    made.direction = {"auc": "maximize", "parameters": "minimize"}
    call = ImageTrainer.__call__
    scores = {1: 0.1, 2: 0.2, 3: 0.9, 4: 0.3, 5: 0.4, 6: 0.5}
    monkeypatch.setattr(
        ImageTrainer, "__call__", lambda *a: call(*a) | {"auc": scores[a[1]["width"]]}
    )
    study = tune_classifier(made, "run", **OPTIONS | {"n_trials": 6}).study
    kept = {t.params["width"] for t in study.trials if study.directory_of(t).exists()}
    assert kept == {1, 2, 3, study.trials[0].params["width"]} and len(kept) < 6
    assert all(load_model(study.directory_of(trial)).members for trial in study.pareto_trials)


def test_the_optimizer_in_the_space_is_used(monkeypatch):
    made, used = trainer(), []
    made.space["optimizer"] = Choice(["sgd"], when={"kind": ["finetune", "scratch"]})
    make = fitting.Fit._make_optimizers
    monkeypatch.setattr(fitting.Fit, "_make_optimizers", lambda f: used.append(make(f)) or used[-1])
    tune_classifier(made, "run", **OPTIONS)
    assert used and all(isinstance(optimizer, torch.optim.SGD) for optimizer, _ in used)


def test_held_out_labels_change_no_prediction():
    def held_out_outputs(flip, folder):
        made = trainer()
        rows = made.splits.folds[0][1]
        labels = DATA.labels.copy()
        labels[rows] = np.roll(labels[rows], 3) if flip else labels[rows]
        made.data = replace(DATA, labels=labels)
        initial = [{"kind": "scratch", "width": 4}]
        result = tune(made, n_trials=1, initial=initial, run_dir=folder, seed=0, **QUIET)
        candidate = Shelf(made.runner, result).candidate(result.trials[0])
        return candidate.searched_outputs[: len(rows)], labels[rows]

    (one, labels), (other, other_labels) = held_out_outputs(False, "a"), held_out_outputs(True, "b")
    assert (labels != other_labels).any() and np.array_equal(one, other)


def test_a_kind_that_always_fails_is_named_beside_the_score(monkeypatch, caplog):
    def broken(*given):
        raise PermissionError("the file is in use")

    monkeypatch.setattr(Head, "train", broken)
    outcome = tune_classifier(trainer(), "run", **OPTIONS)
    for text in repr(outcome), caplog.text:
        assert "(a head on timm/resnet18.a1_in1k at 56 px) failed" in text and "in use" in text


@pytest.mark.skipif(
    not Path("/proc/self/maps").exists(), reason="it reads Linux's list of mappings"
)
def test_no_mapped_file_is_renamed_which_windows_forbids(monkeypatch):
    rename, renamed = Path.replace, []

    def as_on_windows(path, target):
        if str(path) in Path("/proc/self/maps").read_text():
            raise PermissionError(f"{path} is being used by another process")
        renamed.append(Path(target).name)
        return rename(path, target)

    monkeypatch.setattr(Path, "replace", as_on_windows)
    assert 0 <= trainer()({"resolution": 56}) <= 1 and any(".npy" in name for name in renamed)


@pytest.mark.parametrize("where", ["trials", ".model"])
def test_a_full_disk_is_named_and_costs_no_trial(monkeypatch, where):
    class Full(io.BytesIO):
        def write(self, data):
            if self.tell() > 200:
                raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
            return super().write(data)

    save = torch.save
    with monkeypatch.context() as patch:
        patch.setattr(torch, "save", lambda what, f: save(what, Full() if where in f.name else f))
        with pytest.raises(StudyError, match=r"is full\. The trials recorded so far are safe"):
            tune_classifier(trainer(), "run", **OPTIONS | {"n_trials": 1})
    study = tune_classifier(trainer(), "run", **OPTIONS | {"n_trials": 1}).study
    assert [trial.state for trial in study.trials] == ["complete"]


def test_a_model_too_large_for_the_device_is_scored_on_the_cpu(monkeypatch, caplog):
    def assess(runner, *given):
        if runner.device_name is None:
            raise torch.OutOfMemoryError()
        return assessment.assess(runner, *given)

    monkeypatch.setattr(job_trainer, "assess", assess)
    assert tune_classifier(trainer(), "run", **OPTIONS | {"n_trials": 1}).metrics["test"]["auc"]
    assert "the CPU scores it" in caplog.text


def test_finalists_and_refits_work_with_every_kind():
    fresh = tune_classifier(trainer(), "run", finalists=4, **OPTIONS).metrics
    assert [len(row["fresh_scores"]) for row in fresh["finalists"]] == [2] * 4
    refitted = tune_classifier(trainer(), "other", refit=True, **OPTIONS).metrics
    assert refitted["model"]["refit"] and {row["trainings"] for row in refitted["finalists"]} == {1}


def test_the_command_reads_and_audits_before_it_imports_torch(two_classes):
    code = f"""
import sys
from ctbade_tune.cli import main
class Watch:
    def find_spec(self, name, *more):
        if name in ("torch", "mlflow", "transformers", "timm"):
            sys.exit("importing " + name)
sys.meta_path.insert(0, Watch())
try:
    main(["images", {str(two_classes)!r}, "--out", "run"])
except SystemExit as leaving:
    print(leaving)
"""
    output = run_python("-c", code)
    assert "importing torch" in output and "classes: clear (40)" in output and "Audit of" in output


def test_a_copy_of_a_study_without_its_trials_folders_still_gives_a_model():
    tune_classifier(trainer(), "run", **OPTIONS)
    for name in "trials", "model":
        shutil.rmtree(Path("run", name))
    outcome = tune_classifier(trainer(), "run", **OPTIONS)
    assert [row["trial"] for row in outcome.metrics["finalists"]] == [load("run").best_trial.number]


def test_a_failed_export_leaves_the_earlier_model_with_its_own_figures(monkeypatch):
    tune_classifier(trainer(), "run", **OPTIONS | {"n_trials": 1})
    Path("run/report.html").write_text("of the first model")
    files = [Path("run", name) for name in ("report.html", "metrics.json", "model/model.json")]
    before = [path.read_text() for path in files]
    monkeypatch.setattr("ctbade_tune.vision.runner.export", None)
    with pytest.raises(TypeError):
        tune_classifier(trainer(), "run", **OPTIONS | {"n_trials": 2})
    assert [path.read_text() for path in files] == before


def test_a_call_that_trains_nothing_removes_nothing(monkeypatch):
    made = trainer(space={"kind": Choice(["scratch"]), "width": Choice([1, 2, 3])})
    tune_classifier(made, "run", **OPTIONS | {"n_trials": 3})
    monkeypatch.setattr("ctbade_tune.classifier.candidates._KEPT_OF_A_FAMILY", 0)
    study = tune_classifier(made, "run", **OPTIONS | {"n_trials": 3}).study
    assert all(study.directory_of(trial).exists() for trial in study.trials)

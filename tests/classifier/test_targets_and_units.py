"""Whole jobs for each target and unit, and all that is then done with their models."""

import csv
import io
import json
from dataclasses import replace
from pathlib import Path

import mlflow
import numpy as np
import onnxruntime
import pytest
import torch

from ctbade_tune import Choice, StudyError, evaluate_classifier, tune, tune_classifier
from ctbade_tune.cli import main
from ctbade_tune.results.report.tables import csv_text
from ctbade_tune.vision import ImageSet, ImageTrainer, load_images, load_model
from ctbade_tune.vision.kinds import KINDS
from ctbade_tune.vision.models.device import Device
from ctbade_tune.vision.models.networks import Shape
from ctbade_tune.vision.runner import Runner
from ctbade_tune.vision.targets.base import answer_text
from tests.classifier.reviewing import assert_recomputed, read_predictions
from tests.classifier.test_auto import networks, tiny_hub  # noqa: F401 (They are fixtures.)
from tests.helpers import QUIET
from tests.vision.classifiers import own_backbone
from tests.vision.data.reading.layouts import write
from tests.vision.data.reading.test_containers import volume
from tests.vision.data.test_units import as_series
from tests.vision.images import texture

SIDE, PATIENTS = 16, 48
LEVELS = np.arange(PATIENTS) % 3
LABELS = {
    "class": ["sick" if level else "clear" for level in LEVELS],
    "findings": [["No Finding", "Mass", "Fluid|Mass"][level] for level in LEVELS],
    "grade": LEVELS.tolist(),
    "value": (100 * LEVELS + np.arange(PATIENTS) / 10 - 50).tolist(),
}
FIGURES = {"class": ["auc"], "findings": ["auc"], "grade": ["kappa", "mae", "accuracy"]}
FIGURES["value"] = ["mae", "rmse", "r2"]
OPTIONS = {"seed": 0, **QUIET}


def sick_slice(patient):
    return patient // 3 % 5


def scan(patient, visit=0):
    """Return 5 to 8 slices. Only one shows the level, as bright stripes."""
    ends = [texture((patient, visit, end), SIDE) / 3 for end in range(2)]
    slices = np.linspace(*ends, 5 + patient % 4).astype(np.uint8)
    level = LEVELS[patient]
    slices[sick_slice(patient), ::2] += np.uint8(80 * (level > 0))
    slices[sick_slice(patient), :, ::2] += np.uint8(80 * (level > 1))
    return slices


def label_file(target, unit):
    """Write two pictures for each patient, or for volumes one NIfTI file."""
    lines = ["path,label,patient,site"]
    for patient, label in enumerate(LABELS[target]):
        for visit in range(1 if unit == "volume" else 2):
            path = Path("set", f"p{patient}_{visit}.{'nii.gz' if unit == 'volume' else 'png'}")
            if unit == "volume":
                volume(path, values=scan(patient).astype(int) * 4 - 1000)
            else:
                write(path, scan(patient, visit)[sick_slice(patient)])
            lines.append(f"{path.name},{label},p{patient},s{patient % 4}")
    return write(Path("set/labels.csv"), lines)


def small(data, **options):
    trainer = ImageTrainer(
        data, space={"lr": Choice([0.01, 0.02, 0.005])}, **{"max_epochs": 20} | options
    )
    trainer.defaults |= {"depth": 1, "width": 6, "augmentation": 0.0, "batch_size": 8, "dropout": 0}
    return trainer


def volumes(target):
    return ImageSet.from_arrays(list(map(scan, range(PATIENTS))), LABELS[target], target=target)


@pytest.mark.parametrize(
    ("target", "unit"),
    [
        ("class", "volume"), ("class", "patient"), ("findings", "image"), ("findings", "volume"),
        ("grade", "image"), ("grade", "patient"), ("value", "image"), ("value", "volume"),
    ],
)  # fmt: skip
def test_from_a_label_file_to_every_use_of_the_model(target, unit, capsys):
    source = label_file(target, unit)
    sites = {"columns": {"site": "site"}, "test_where": {"site": "s1"}}
    data = load_images(source, SIDE, target=target, unit=unit, patient=r"(p\d+)_", **sites)
    outcome = tune_classifier(small(data), "run", n_trials=1, ensemble=False, **OPTIONS)
    metrics, model = json.loads(Path("run/metrics.json").read_text()), load_model("run")
    test, headline = metrics["test"], FIGURES[target][0]
    assert (metrics["target"], metrics["unit"]) == (target, unit) and outcome.metrics == metrics
    assert test["cases"] == test["groups"] * (2 if unit == "image" else 1)
    assert set(FIGURES[target]) <= set(test["intervals"])
    assert list(test.get("by_class", [])) == model.classes
    if "mae" in test:
        assert test["mae"] < 0.6 * metrics["baselines"]["median"]["mae"]
    else:
        assert test["auc"] > 0.9
    record = read_predictions("run/predictions.csv")
    assert set(record.site[record.split == "test"]) == {"s1"}
    for figures in test, metrics["sites"]["unseen"], metrics["subgroups"]["site"]["s1"]:
        assert_recomputed(figures, record[record.site == "s1"], metrics)
    assert ("decided by" in outcome.report.read_text()) == (unit != "image")

    files = sorted(map(str, Path("set").glob("p[012]_*")))
    expected, answers = model.predictions(files), model.predict(files)
    assert len(expected) == len(files) and (expected[0] == expected[1]).all() == (unit == "patient")
    assert isinstance(answers[0], {"findings": list, "value": float}.get(target, str))
    assert main(["predict", "run", *files]) == 0
    rows = list(csv.DictReader(io.StringIO(capsys.readouterr().out)))
    told = [float(row["prediction"]) if target == "value" else row["prediction"] for row in rows]
    assert told == (
        pytest.approx(answers) if target == "value" else list(map(answer_text, answers))
    )

    served = mlflow.pyfunc.load_model("run/model")
    assert served.predict(files).to_numpy() == pytest.approx(expected, abs=1e-4)
    if unit != "patient":  # Bytes have no path in which to find a patient.
        sent = [Path(file).read_bytes() for file in files]
        assert served.predict(sent).to_numpy() == pytest.approx(expected, abs=1e-4)
    session = onnxruntime.InferenceSession(model.export_onnx("model.onnx"))
    [found] = session.run(None, {"images": model.preprocess(files)})
    assert found == pytest.approx(expected[:: 2 if unit == "patient" else 1], abs=1e-3, rel=1e-3)

    outside = evaluate_classifier("run", source, "outside").metrics
    assert outside["unit"] == unit and outside["own_test"][headline] == test[headline]
    assert outside["test_without_overlap"][headline] == pytest.approx(test[headline], abs=1e-3)

    again = tune_classifier(small(data), "run", n_trials=2, ensemble=False, **OPTIONS)
    assert again.study.trials[0] == outcome.study.trials[0] and len(again.study.trials) == 2


def auto(data, **options):
    trainer = ImageTrainer(data, backbone="auto", **{"max_epochs": 2, "folds": 2} | options)
    trainer.space["resolution"] = Choice([28])
    return trainer


def test_the_search_tries_every_way_to_train_volumes_and_the_blend_exports():
    outcome = tune_classifier(auto(volumes("grade")), "run", n_trials=6, largest=True, **OPTIONS)
    trials = outcome.study.trials
    assert {trial.params["kind"] for trial in trials} == {
        "head",
        "scratch",
        "scratch3d",
        "finetune",
    }
    assert {trial.state for trial in trials} == {"complete"} and trials[0].params["axes"] == 3
    runner = auto(volumes("grade")).runner
    members = [runner.stored_members(outcome.study.directory_of(trial))[0] for trial in trials]
    assert runner.classifier(members).export_onnx("model.onnx").exists()  # It checks its answers.


@pytest.mark.parametrize(
    "params",
    [
        {"kind": "head", "axes": 1},
        {"kind": "head", "axes": 3, "slices": 4},
        {"kind": "scratch", "rotation": True, "slices": 7, "steps": 5},
        {"kind": "scratch3d", "rotation": True, "steps": 5},
        {"kind": "finetune", "slices": 4, "steps": 5},
    ],
)
def test_a_saved_trial_gives_the_held_out_outputs_that_it_was_scored_by(params):
    runner = auto(volumes("findings")).runner
    training = runner.train(params | {"resolution": 28}, seed=0)
    runner.save(training, Path("trial"))
    rows = runner.splits.validation
    found = load_model("trial").member_outputs(runner.data.images[rows])
    if params["kind"] == "head":  # Its member is the mean of the folds' heads.
        assert np.corrcoef(found[0, :, 0], training.outputs[:, 0])[0, 1] > 0.7
    else:
        assert found[runner.fold_of_row, range(len(rows))] == pytest.approx(
            training.outputs, abs=1e-4
        )


@pytest.mark.parametrize("params", [{"kind": "head"}, {"kind": "scratch", "depth": 2, "steps": 80}])
def test_the_slice_that_shows_the_finding_is_named_first(params):
    runner = auto(volumes("class"), max_epochs=40).runner
    model = runner.classifier(runner.train(params | {"resolution": 28}, seed=0).members)
    sick = np.flatnonzero(LEVELS)
    named = model.deciding_slices([scan(patient, visit=1) for patient in sick]).values()
    hits = [
        own[0] == f"slice {sick_slice(patient)}" for own, patient in zip(named, sick, strict=True)
    ]
    assert np.mean(hits) > 0.9


def test_the_files_or_the_folder_of_a_series_get_one_answer(capsys):
    for patient, label in enumerate(LABELS["class"]):
        as_series(Path("set", label, f"p{patient}"), scan(patient).astype(int) * 4 - 1000)
    tune(small(load_images("set", SIDE)), n_trials=1, run_dir="run", **OPTIONS)
    model, files = load_model("run"), sorted(Path("set/sick/p4").iterdir())
    [answer] = model.predict_proba(["set/sick/p4"])
    assert model.predict_proba(files) == pytest.approx(np.tile(answer, (5, 1)))
    served = mlflow.pyfunc.load_model("run/model").predict([file.read_bytes() for file in files])
    assert served.to_numpy() == pytest.approx(np.tile(answer, (5, 1)), abs=1e-5)
    with pytest.raises(ValueError, match="holds 32 volumes"):
        model.predict("set/sick")
    assert main(["predict", "run", "set/sick/p4", "--by-patient"]) == 0
    [row] = csv.DictReader(io.StringIO(capsys.readouterr().out))
    assert row["prediction"] == "sick" and row["deciding_slices"].startswith("2.dcm|")


def test_volumes_on_your_own_backbone_are_served_without_its_code():
    trainer = ImageTrainer(volumes("value"), backbone=own_backbone(), max_epochs=1)
    tune(trainer, n_trials=1, run_dir="run", **OPTIONS)
    scans = [scan(patient) for patient in range(3)]
    served = mlflow.pyfunc.load_model("run/model").predict(scans)["prediction"].tolist()
    assert served == pytest.approx(
        load_model("run", backbone=own_backbone()).predict(scans), abs=0.01
    )


def test_a_patient_with_more_images_than_the_model_takes_draws_a_warning(caplog):
    data = load_images(label_file("class", "patient"), SIDE, unit="patient", patient=r"(p\d+)_")
    tune(small(data, max_epochs=1), n_trials=1, run_dir="run", **OPTIONS)
    files = [write(Path(f"new/p1_{visit}.png"), texture(visit)) for visit in range(3)]
    assert len(load_model("run").predict(files)) == 3 and "more than the 2 images" in caplog.text


def test_a_thin_volume_gets_the_right_gradients_in_mixed_precision():
    params = KINDS["scratch3d"].defaults | {"rotation": False, "dropout": 0.0}
    network = Device.choose("cpu").place(KINDS["scratch3d"].network(params, {}, Shape(28, 1, 2, 2)))
    slices, gradients = torch.rand(8, 1, 28, 28), []
    for is_mixed in False, True:
        with torch.autocast("cpu", torch.bfloat16, is_mixed):
            loss = network(slices)[0, 0].float()
        gradients += torch.autograd.grad(loss, network.stages[1][0].weight)
    assert (gradients[0] - gradients[1]).norm() < 0.1 * gradients[0].norm()


def test_an_error_is_minimised_under_limits_and_after_an_earlier_study(no_page):
    data, limits = volumes("value"), {"parameters": (None, 30_000)}
    tune(auto(data), n_trials=2, run_dir="earlier", **OPTIONS)
    options = {"limits": limits, "learn_from": "earlier", "finalists": 2, **OPTIONS}
    outcome = tune_classifier(auto(data), "run", n_trials=4, **options)
    values = [trial.value for trial in outcome.study.best_trials()]
    assert values == sorted(values) and outcome.metrics["model"]["parameters"] <= 30_000
    with pytest.raises(ValueError, match="no probabilities; use predict"):
        outcome.model.predict_proba([scan(0)])


def test_on_workers_and_on_a_cluster(monkeypatch, no_page):
    monkeypatch.setattr(Runner, "train_on", None)  # It is gone here, but not in the workers.
    trainer = small(volumes("findings"), max_epochs=2)
    outcomes = [tune_classifier(trainer, "workers", n_trials=2, n_workers=2, **OPTIONS)]
    distributed = pytest.importorskip("distributed")
    loopback = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with distributed.Client(n_workers=1, threads_per_worker=1, **loopback) as client:
        trainer = small(volumes("value"), max_epochs=2)
        outcomes.append(tune_classifier(trainer, "cluster", n_trials=2, client=client, **OPTIONS))
    assert all(len(own.study.best_trials()) == 2 and own.model.depth == 8 for own in outcomes)


def test_a_study_of_single_slices_keeps_its_space_and_defaults_though_the_default_is_the_volume():
    scans = [np.stack([texture((patient, z)) for z in range(5)]) for patient in range(PATIENTS)]
    first, again = (
        tune(
            auto(ImageSet.from_arrays(scans, LEVELS, unit=unit)),
            n_trials=trials,
            run_dir="run",
            **OPTIONS,
        )
        for unit, trials in (("image", 1), (None, 3))
    )
    assert again.space == first.space and len(again.best_trials()) == 3
    assert load_model("run").unit == "image" and "slices" not in load_model("run").members[0].params


def test_a_resume_under_another_unit_or_target_is_refused():
    data = volumes("grade")
    tune(small(data, max_epochs=1), n_trials=1, run_dir="run", **OPTIONS)
    for other in replace(data, unit="image"), replace(data, target="class"):
        with pytest.raises(StudyError, match="the data set"):
            tune(small(other, max_epochs=1), n_trials=2, run_dir="run", **OPTIONS)


@pytest.mark.parametrize(
    ("target", "wanted"),
    [
        ("grade", {"positive": "1"}),
        ("value", {"sensitivity": 0.9}),
        ("findings", {"positive": "Mass"}),
    ],
)
def test_a_choice_that_means_nothing_for_the_target_is_refused(target, wanted):
    with pytest.raises(ValueError, match=f"does not go with target='{target}'"):
        tune_classifier(small(volumes(target)), "run", n_trials=1, **wanted)
    assert not Path("run").exists()


def test_a_plain_number_needs_no_formula_guard():
    assert csv_text([["-1", "+2.5e-3", "-1+1", "=1", "-"]]) == "-1,+2.5e-3,'-1+1,'=1,'-\n"

"""Studies and models that the first release made, on sets that are now read differently."""

import json
import zipfile
from dataclasses import replace
from pathlib import Path

import mlflow
import numpy as np
import pytest

from ctbade_tune import Float, StudyError, load, tune_classifier
from ctbade_tune.cli import main
from ctbade_tune.study.trainer.options import StudyOptions
from ctbade_tune.vision import ImageTrainer, load_images, load_model
from tests.helpers import FIXTURES, QUIET, quiet_tune

CHANGED = ["dicom", "deep", "patients", "classes", "table"]


@pytest.fixture
def stored():
    with zipfile.ZipFile(FIXTURES / "reading-rules-1.zip") as archive:
        archive.extractall()
    return json.loads(Path("expected.json").read_text())


def trainer_of(data):
    trainer = ImageTrainer(data, space={"lr": Float(1e-3, 1e-2)}, max_epochs=1)
    trainer.defaults |= {"depth": 1, "width": 2, "batch_size": 4}
    return trainer


def state(trainer):
    greys = trainer.data.images.mean((1, 2, 3)).round(2).tolist()
    return [trainer.data.classes, trainer.splits.test.tolist(), greys]


def in_study(trainer, run_dir):
    return trainer.for_study(StudyOptions(run_dir=run_dir))[0]


def resumed(trainer, run_dir, **options):
    return quiet_tune(trainer, None, **{"n_trials": 2, "run_dir": run_dir, **options})


@pytest.mark.parametrize("name", CHANGED)
def test_a_study_resumes_as_it_began_and_a_new_one_does_not(stored, name):
    began = [stored[name][key] for key in ("classes", "test", "greys")]
    trainer = trainer_of(load_images(stored[name]["source"], 16))
    today = state(trainer)
    assert today != began
    assert len(resumed(trainer, f"{name}/run").trials) == 2 and state(trainer) == today
    served, model = in_study(trainer, f"{name}/run"), load_model(f"{name}/run")
    assert state(served) == began
    assert (model.preprocess(served.data.paths) == served.data.images).all()
    for budget in (1, 2):
        resumed(trainer, "new", n_trials=budget)
        assert state(in_study(trainer, "new")) == today


def test_a_wrapped_trainer_that_has_joined_a_study_resumes_it(stored):
    trainer = trainer_of(load_images("dicom/data", 16))
    today, space = state(trainer), trainer.join_study("dicom/run")
    assert state(trainer) == [stored["dicom"][key] for key in ("classes", "test", "greys")]
    own = {name: getattr(trainer, name) for name in ("direction", "max_epochs", "fingerprint")}
    options = {"n_trials": 2, "run_dir": "dicom/run", "n_workers": 1, **own}
    result = quiet_tune(lambda params, trial: trainer(params, trial), space, **options)
    assert [trial.state for trial in result.trials] == ["complete"] * 2
    assert load_model("dicom/run/trials/0001").reading.rules == 1
    assert state(in_study(trainer, "new")) == today


def test_a_wrapper_that_forwards_attributes_resumes_with_no_more_said(stored):
    class Wrapper:
        def __init__(self, trainer):
            self.trainer = trainer

        def __getattr__(self, name):
            return getattr(self.trainer, name)

        def __call__(self, params, trial):
            return self.trainer(params, trial)

    result = resumed(Wrapper(trainer_of(load_images("dicom/data", 16))), "dicom/run")
    assert [trial.state for trial in result.trials] == ["complete"] * 2
    assert load_model("dicom/run/trials/0001").reading.rules == 1


def test_a_resume_leaves_the_trainer_as_it_was(stored):
    trainer = trainer_of(load_images("dicom/data", 16))
    before = dict(vars(trainer)), dict(trainer.defaults), dict(trainer.space), trainer.fingerprint
    resumed(trainer, "dicom/run")
    assert (vars(trainer), trainer.defaults, trainer.space, trainer.fingerprint) == before


@pytest.mark.parametrize("name", [*CHANGED, "refused"])
def test_a_model_gives_the_same_probabilities_for_the_same_files(stored, name):
    found = load_model(f"{name}/run").predict_proba(stored[name]["paths"])
    assert found == pytest.approx(np.array(stored[name]["probabilities"]), abs=1e-6)


def test_and_so_does_its_mlflow_model(stored):
    paths, expected = stored["dicom"]["paths"], np.array(stored["dicom"]["probabilities"])
    model = mlflow.pyfunc.load_model("dicom/run/model")
    assert model.loader_module == "ctbade_tune.vision.mlflow_model"
    for given in (paths, [Path(path).read_bytes() for path in paths]):
        found = model.predict(given)
        assert list(found) == stored["dicom"]["classes"]
        assert found.to_numpy() == pytest.approx(expected, abs=1e-6)


def test_the_whole_job_resumes_and_its_metrics_keep_every_key(stored, caplog, no_page):
    trainer = trainer_of(load_images("classes/data", 16))
    job = tune_classifier(trainer, "classes/run", positive="test_set", n_trials=1, **QUIET)
    assert job.model.classes == ["test_set", "train_set"] and "earlier rules" in caplog.text
    for version in (1, 2):
        old = json.loads((FIXTURES / f"metrics-format-{version}.json").read_text())
        assert set(old) <= set(job.metrics)
        assert all(set(old[key]) <= set(job.metrics[key]) for key in ("test", "audit", "model"))


def test_a_study_on_a_set_that_is_now_refused(stored, no_page):
    line = "images refused/data --trials 2 --size 16 --epochs 1 --seed 0 --no-tracking --out"
    assert main([*line.split(), "new"]) == 1
    assert main([*line.split(), "refused/command"]) == 0
    assert len(load("refused/command").trials) == 2
    assert (
        len(resumed(trainer_of(load_images("refused/data", 16, rules=1)), "refused/run").trials)
        == 2
    )


def test_other_options_or_pixels_are_refused_and_never_dropped(stored):
    data = load_images("dicom/data", 16)
    for changed in (
        load_images("dicom/data", 16, window="soft"),
        replace(data, images=~data.images),
    ):
        with pytest.raises(StudyError, match=r"other settings: .*the pixels"):
            resumed(trainer_of(changed), "dicom/run")
    resumed(trainer_of(data), "new", n_trials=1)
    with pytest.raises(StudyError, match=r"the pixels was .*-600.* now .*40"):
        resumed(trainer_of(load_images("dicom/data", 16, window="soft")), "new")


def test_with_the_callers_own_fingerprint_and_splits(stored):
    def edited(**options):
        return trainer_of(replace(load_images("deep/data", 16, **options), splits=splits))

    splits = ["train", "train", "val", "test"] * 4
    for run_dir, options in (("edited", {}), ("named", {"fingerprint": "mine"})):
        first, again = edited(rules=1), edited()
        resumed(first, run_dir, n_trials=1, **options)
        resumed(again, run_dir, **options)
        assert state(in_study(again, run_dir)) == state(first)


def test_model_format_3_keeps_its_window_and_its_range(stored):
    expected = json.loads((FIXTURES / "model-format-3.json").read_text())
    found = load_model(FIXTURES / "model-format-3").predict_proba(list(expected))
    assert found == pytest.approx(np.array(list(expected.values())), abs=1e-5)

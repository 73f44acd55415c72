import os
from pathlib import Path

import pytest

from ctbade_tune import Float, StudyError, tune_classifier
from ctbade_tune.vision import ImageTrainer, draw_phantoms
from ctbade_tune.vision.runner import Runner
from tests.helpers import QUIET

SMALL = {"depth": 2, "width": 4, "batch_size": 8}
OPTIONS = {
    "n_trials": 2,
    "seed": 0,
    "finalists": 2,
    "initial": [{"lr": 0.009}, {"lr": 0.002}],
    **QUIET,
}


def small_trainer(runner=Runner, **defaults):
    class Trainer(ImageTrainer):
        @property
        def runner(self):
            return runner(**vars(super().runner))

    trainer = Trainer(draw_phantoms(60, 16), space={"lr": Float(1e-3, 1e-2)}, max_epochs=1)
    trainer.defaults |= SMALL | defaults
    return trainer


def fail_on_fresh_seeds(error, rate):
    class Failing(Runner):
        def train_on(self, folds, params, seed, report=None):
            if report is None and params["lr"] == rate:
                raise error
            return super().train_on(folds, params, seed, report)

    return small_trainer(Failing)


def test_every_training_runs_on_the_workers_and_gives_the_same_model(no_page):
    driver = os.getpid()

    class Elsewhere(Runner):
        def train_on(self, *given):
            assert os.getpid() != driver
            return super().train_on(*given)

    options = {**OPTIONS, "refit": True, "finalists": None, "n_trials": 3, "strategy": "random"}
    there = tune_classifier(small_trainer(Elsewhere), "there", n_workers=1, **options)
    here = tune_classifier(small_trainer(), "here", **options)
    images = draw_phantoms(20, 16).images
    assert len(there.model.members) == 3
    expected = here.model.predict_proba(images)
    assert there.model.predict_proba(images) == pytest.approx(expected, abs=0.01)


def test_a_finalist_that_diverges_gives_up_its_place_and_is_not_trained_again(no_page):
    searched = tune_classifier(small_trainer(), "first", **OPTIONS | {"finalists": 1})
    best, second = (trial.params for trial in searched.study.best_trials())
    for error in (FloatingPointError, AssertionError):
        trainer = fail_on_fresh_seeds(error, best["lr"])
        outcome = tune_classifier(trainer, "run", **OPTIONS | {"finalists": 1})
        assert [each["params"] for each in outcome.metrics["finalists"]] == [second]


def test_a_default_that_diverges_costs_only_its_baseline():
    outcome = tune_classifier(small_trainer(lr=1e30), "run", **OPTIONS)
    assert outcome.metrics["baselines"] == {} and len(outcome.model.members) == 4
    assert "tuned model" in outcome.report.read_text()


def test_a_refit_that_diverges_leaves_its_validation_model_in_the_model(no_page):
    class Unstable(Runner):
        def train_on(self, folds, params, *more):
            return super().train_on(folds, params | ({} if folds else {"lr": 1e30}), *more)

    refitted = tune_classifier(small_trainer(Unstable), "run", refit=True, **OPTIONS).model
    held_out = tune_classifier(small_trainer(), "run", **OPTIONS).model
    images = draw_phantoms(20, 16).images
    assert (refitted.predict_proba(images) == held_out.predict_proba(images)).all()


def test_another_failure_is_explained_and_the_same_call_then_finishes(no_page):
    broken = fail_on_fresh_seeds(RuntimeError("no room"), 3e-3)
    with pytest.raises(StudyError, match=r"(?s)run the same call again.*no room"):
        tune_classifier(broken, "run", **OPTIONS)
    kept = {path: path.stat().st_mtime_ns for path in Path("run/trials/retrained").glob("*/*")}
    assert "untuned" in tune_classifier(small_trainer(), "run", **OPTIONS).metrics["baselines"]
    assert kept and all(path.stat().st_mtime_ns == time for path, time in kept.items())


def test_a_retraining_without_memory_costs_only_itself(caplog, no_page):
    short = fail_on_fresh_seeds(MemoryError("no room"), 3e-3)
    outcome = tune_classifier(short, "run", **OPTIONS)
    assert len(outcome.model.members) == 4 and "does without one further training" in caplog.text

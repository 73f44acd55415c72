import copy
import json
import zipfile
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import torch

from ctbade_tune import Choice, Float, load, tune_classifier
from ctbade_tune.cli import main
from ctbade_tune.study.storage.journal import JournalReader
from ctbade_tune.study.storage.state import read_header
from ctbade_tune.vision import ImageTrainer, draw_phantoms, load_model
from ctbade_tune.vision.runner import Runner
from ctbade_tune.vision.training.fitting import Fit
from ctbade_tune.vision.versions import backbone_rules
from tests.helpers import FIXTURES, QUIET, quiet_tune
from tests.vision.models.test_backbones import tiny_convnext

OPTIONS = {"seed": 0, "strategy": "random", **QUIET}


def small_trainer(**options):
    space = {"lr": Float(1e-3, 1e-2), "width": Choice([2, 4, 32], ordered=True)}
    trainer = ImageTrainer(draw_phantoms(60, 16), space=space, **{"max_epochs": 1, **options})
    trainer.defaults |= {"depth": 2, "width": 4}
    return trainer


def retrainings(folder="run"):
    return sorted(path.name.split("-")[0] for path in Path(folder).glob("trials/retrained/*"))


def test_without_a_refit_the_trials_own_networks_serve(no_page):
    job = tune_classifier(small_trainer(), "run", n_trials=7, refit=False, **OPTIONS)
    first = job.study.trials[job.metrics["finalists"][0]["trial"]]
    assert len(job.model.members) == job.metrics["tuning"]["untuned_networks"] == 3
    assert set(retrainings()) == {"held"} and not job.metrics["model"]["refit"]
    [own] = load_model(job.study.directory_of(first)).members
    assert torch.equal(own.weights["head.1.weight"], job.model.members[0].weights["head.1.weight"])


def test_by_default_both_models_are_refitted_and_a_second_call_trains_nothing(monkeypatch, no_page):
    job = tune_classifier(small_trainer(), "run", n_trials=5, **OPTIONS)
    tuning = job.metrics["tuning"]
    assert job.metrics["model"]["refit"] and set(retrainings()) == {"refit"}
    assert tuning["networks"] == tuning["untuned_networks"] >= 3
    monkeypatch.setattr(Fit, "train_epoch", None)
    assert tune_classifier(small_trainer(), "run", n_trials=5, **OPTIONS).metrics == job.metrics


def test_a_refit_that_leans_toward_a_class_decides_as_one_that_does_not(monkeypatch, no_page):
    def answers(folder):
        job = tune_classifier(small_trainer(), folder, n_trials=1, ensemble=False, **OPTIONS)
        return job.model.predict_proba(draw_phantoms(20, 16).images)

    level, train_epoch = answers("level"), Fit.train_epoch

    def leaning(fit):
        train_epoch(fit)
        fit.network.head[1].bias.data[0] += 0.2 * (len(fit._rows) > 45)

    monkeypatch.setattr(Fit, "train_epoch", leaning)
    assert answers("leaning") == pytest.approx(level, abs=0.02)
    assert load_model("leaning").decision.offsets != load_model("level").decision.offsets


def test_no_refit_by_default_where_the_validation_images_must_vouch(no_page):
    trainer = small_trainer()
    wish = {"positive": trainer.data.classes[0], "sensitivity": 0.5}
    job = tune_classifier(trainer, "run", n_trials=1, ensemble=False, **wish, **OPTIONS)
    assert not job.metrics["model"]["refit"] and not retrainings()


def test_one_refit_takes_the_place_of_the_folds_networks(no_page):
    job = tune_classifier(small_trainer(folds=2), "run", n_trials=1, ensemble=False, **OPTIONS)
    assert job.metrics["model"]["refit"] and retrainings() == ["refit"]


@pytest.mark.parametrize("more", [{"n_trials": 1}, {"n_trials": 3, "keep_best": 0}])
def test_fresh_seeds_stand_in_for_trials_that_are_too_few_or_gone(more, no_page):
    job = tune_classifier(small_trainer(), "run", refit=False, **more, **OPTIONS)
    assert [each["trainings"] for each in job.metrics["finalists"]] == [3]
    assert len({float(each.weights["head.1.bias"][0]) for each in job.model.members}) == 3


@pytest.mark.parametrize("finalists", [None, 3])
def test_the_whole_model_obeys_a_limit_and_no_trial_is_spent_beyond_it(finalists, no_page):
    limits = {"parameters": (None, 4000)}
    job = tune_classifier(
        small_trainer(), "run", n_trials=8, limits=limits, finalists=finalists, **OPTIONS
    )
    weights = [w for network in load_model("run").networks for w in network.parameters()]
    assert job.metrics["model"]["parameters"] == sum(w.numel() for w in weights) <= 4000
    assert len(job.model.members) > 1
    assert len(job.study.trials) == 8 and all(t.params["width"] < 32 for t in job.study.trials)


def test_the_flags_and_the_page(two_classes, capsys, monkeypatch):
    cost = Runner.cost
    monkeypatch.setattr(Runner, "cost", lambda *given: cost(*given) | {"latency_ms": 2.0})
    line = f"images {two_classes} --out run --trials 1 --epochs 1 --size 8 --no-tracking".split()
    line += ["--backbone", "none"]
    assert main([*line, "--max-latency", "1"]) == 1
    assert "the nearest is trial 0, with latency_ms" in capsys.readouterr().err
    assert main([*line, "--max-parameters", "1e9", "--no-refit"]) == 1  # the other limit stays
    assert main([*line, "--max-latency", "5", "--no-refit"]) == 0
    model = json.loads(Path("run/metrics.json").read_text())["model"]
    assert (model["networks"], model["latency_ms"], model["refit"]) == (2, 4.0, False)
    assert "takes 4 ms for one image, within the limits" in capsys.readouterr().out
    assert "latency_ms plot" in Path("run/report.html").read_text()


def test_a_limit_opens_the_space_to_small_networks_and_a_resume_keeps_that():
    def run(**options):
        return quiet_tune(
            ImageTrainer(draw_phantoms(40, 8), max_epochs=1), None, run_dir="run", **options
        )

    first = run(n_trials=8, limits={"parameters": (None, 10_000)})
    assert first.best_trial.metrics["parameters"] <= 10_000 and run(n_trials=9).space == first.space


def test_a_lifted_limit_or_edited_defaults_give_a_new_model(monkeypatch, no_page):
    def model(trainer, most):
        options = {"n_trials": 6, "ensemble": False, "refit": False, **OPTIONS}
        options |= {"n_trials": 6 if most else 7, "initial": [] if most else [{"width": 32}]}
        return tune_classifier(trainer, "run", limits={"parameters": (None, most)}, **options).model

    call = ImageTrainer.__call__
    monkeypatch.setattr(ImageTrainer, "__call__", lambda *given: call(*given) + given[1]["width"])
    assert model(small_trainer(), 4000).members[0].params["width"] < 32
    trainer = small_trainer()
    assert model(trainer, None).members[0].params["width"] == 32
    trainer.defaults["depth"] = 1
    assert model(trainer, None).members[0].params["depth"] == 1


def test_the_trainer_serves_a_study_of_several_objectives(no_page):
    trainer = small_trainer()
    trainer.direction = {"auc": "maximize", "parameters": "minimize"}
    front = quiet_tune(trainer, None, n_trials=4, run_dir="run").pareto_trials
    assert load_model("run").members[0].params["lr"] == front[0].params["lr"]
    job = tune_classifier(trainer, "run", n_trials=4, ensemble=False, **QUIET)
    assert job.metrics["best_params"] == front[0].params
    trainer.direction = dict(reversed(trainer.direction.items()))
    with pytest.raises(ValueError, match="must begin with 'auc'"):
        quiet_tune(trainer, None, n_trials=1)


def test_a_job_trains_a_small_set_longer_unless_epochs_are_named(monkeypatch, no_page):
    monkeypatch.setattr(Fit, "train_epoch", lambda _: None)

    def epochs(folder, chosen=None, **budget):
        options = {"n_trials": 1, "ensemble": False, "refit": False, **budget, **OPTIONS}
        return tune_classifier(small_trainer(max_epochs=chosen), folder, **options).study.max_epochs

    assert epochs("long") == epochs("long", total_epochs=600) == 60
    assert epochs("a", 2) == 2 and epochs("b", total_epochs=20) == epochs("c", max_epochs=20) == 20
    assert epochs("b") == epochs("d", initial=load("b").trials) == 20


def test_both_ways_gives_an_image_and_its_mirror_one_answer():
    runner = small_trainer().runner
    for mirror in (True, False):
        model = runner.classifier(runner.train({"mirror": mirror}, 0).members)
        images = runner.data.images[:4]
        assert (
            np.allclose(model.logits(images), model.logits(images[:, :, ::-1]), 0, 1e-6) == mirror
        )


class TestStudiesOfTheFirstRelease:
    def trainer(self):
        """As the fixture was made. Its depth is the user's, though it is today's default."""
        trainer = ImageTrainer(draw_phantoms(40, 8))
        del trainer.space["depth"]
        trainer.defaults |= {"depth": 3, "width": 1}
        trainer.space["width"] = Choice([1, 2], ordered=True)
        return trainer

    def call(self, folder, trainer=None, **options):
        trainer = trainer or self.trainer()
        space = {**trainer.space, "lr": Float(1e-3, 1e-2)}
        return trainer, tune_classifier(trainer, folder, space=space, seed=0, **options, **QUIET)

    def test_a_job_keeps_its_model_and_goes_on_with_its_recipe(self, no_page):
        with zipfile.ZipFile(FIXTURES / "first-recipe.zip") as archive:
            archive.extractall()
        began = load_model("first-recipe").members[0].params
        trainer, job = self.call("first-recipe", n_trials=1)
        expected = json.loads(Path("first-recipe/expected.json").read_text())
        assert job.model.predict_proba(trainer.data.images[:3]) == pytest.approx(
            np.array(expected), abs=1e-5
        )
        _, job = self.call("first-recipe", trainer, n_trials=2)
        assert job.study.max_epochs == 20
        for member in job.model.members:
            assert member.params.keys() == began.keys() and member.params["depth"] == 3
        trainer.max_epochs = 1
        trainer.space["weight_decay"] = mine = Float(0.1, 0.2)
        _, job = self.call("new", trainer, n_trials=1, ensemble=False)
        assert job.metrics["best_params"]["optimizer"] == "muon"
        assert "mixup" in load("new").space and load("new").space["weight_decay"] == mine

    @pytest.mark.parametrize("how", ["wrapped", "deep copy"])
    def test_a_study_goes_on_however_the_trainer_is_handed_over(self, how):
        with zipfile.ZipFile(FIXTURES / "first-recipe.zip") as archive:
            archive.extractall()
        trainer, stored = self.trainer(), read_header(JournalReader(Path("first-recipe"))).header
        trainer.space["lr"] = Float(1e-3, 1e-2)
        options = {
            "n_trials": 2,
            "run_dir": "first-recipe",
            "keep_best": None,
            "initial": {"lr": 0.002},
        }
        if how == "wrapped":
            own = {"direction": "maximize", "max_epochs": 20, "fingerprint": stored["fingerprint"]}
            quiet_tune(
                lambda params, trial: trainer(params, trial), trainer.space, **own, **options
            )
        else:
            quiet_tune(trainer, copy.deepcopy(trainer.space), **options)
        old, new = (load_model(f"first-recipe/trials/000{n}").members[0].params for n in (0, 1))
        assert old.keys() == new.keys()

    def test_a_program_may_keep_its_conditions_defaults_labels_and_no_folder(self, no_page):
        data = draw_phantoms(40, 8)
        trainer = ImageTrainer(replace(data, labels=data.labels.astype(np.uint8)), max_epochs=1)
        trainer.defaults = dict(list(trainer.defaults.items())[:11])
        trainer.space["lr"] = Float(1e-3, 1e-2, when={"optimizer": "sgd"})
        job = tune_classifier(trainer, None, n_trials=2, ensemble=False, **OPTIONS)
        assert "sgd" in job.study.space["optimizer"].values
        assert len(job.model.predict_proba(np.repeat(data.images[0], 3, axis=2))) == 1

    def test_a_program_may_name_values_of_the_wider_ranges_of_then(self):
        def run(**options):
            trainer = ImageTrainer(draw_phantoms(40, 8), max_epochs=1)
            return quiet_tune(trainer, None, run_dir="run", **options)

        first = run(n_trials=2, initial=iter([{"optimizer": "sgd"}]), prior={"lr": 5e-4})
        assert first.trials[0].params["optimizer"] == "sgd" and first.trials[1].params["lr"] == 5e-4
        assert run(n_trials=3).space == first.space and 32 in first.space["width"].values

    @pytest.mark.parametrize("fingerprint", [None, "mine"])
    def test_a_backbone_keeps_the_stages_that_it_began_with(self, fingerprint):
        def trainer():
            return ImageTrainer(draw_phantoms(40, 32), backbone=tiny_convnext(), max_epochs=1)

        first, options = trainer(), {"run_dir": "run", "fingerprint": fingerprint}
        [(name, today)] = first._own.backbones.items()
        first._own = replace(first._own, backbones={name: today.under(backbone_rules(1))})
        quiet_tune(first, None, n_trials=1, **options)
        quiet_tune(trainer(), None, n_trials=2, **options)
        assert load_model("run", backbone=tiny_convnext()).backbones[name].rules == 1

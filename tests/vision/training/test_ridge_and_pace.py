from dataclasses import replace

import numpy as np
import pytest
import torch
from sklearn.linear_model import Ridge

from ctbade_tune.vision import ImageTrainer, draw_phantoms
from ctbade_tune.vision.targets.classes import Classes
from ctbade_tune.vision.training import fitting
from ctbade_tune.vision.training.pace import Allowance, Pace
from ctbade_tune.vision.training.ridge import fit_ridge


@pytest.mark.parametrize("columns", [8, 90])
def test_the_heads_are_scikit_learns(columns):
    rng = np.random.default_rng(0)
    labels = (np.arange(60) % 4).clip(0, 2)
    features = rng.normal(5, 2, (60, columns)) + labels[:, None] * rng.normal(size=columns)
    held_out = np.arange(10, 25)
    problem = Classes("abc").encoded(labels), Classes("abc").weights(labels), [held_out], 0.3
    [(weight, bias)] = fit_ridge(torch.tensor(features).float(), *problem)

    deviation = features.std(0, ddof=1)
    inputs = (features - features.mean(0)) / (deviation + 0.01 * deviation.mean()) / columns**0.5
    inputs, kept = np.c_[inputs, np.ones(60)], np.setdiff1d(np.arange(60), held_out)
    weights = 20 / np.bincount(labels)[labels]
    ridge = Ridge(0.3, fit_intercept=False)
    ridge.fit(inputs[kept], 4 * (np.eye(3)[labels[kept]] - 1 / 3), weights[kept])
    found = features @ weight.numpy().T + bias.numpy()
    assert found == pytest.approx(ridge.predict(inputs), abs=1e-3)


def test_a_training_that_is_short_of_time_goes_through_its_whole_schedule(monkeypatch):
    progress, epochs = [], []
    monkeypatch.setattr(fitting, "_rate_factor", lambda at: progress.append(at) or 1)
    monkeypatch.setattr(Pace, "share_spent", property(lambda pace: len(progress) / 6))
    trainer = ImageTrainer(draw_phantoms(100, 8), max_epochs=50)
    runner = replace(trainer.runner, allowance=Allowance(1.0))
    trained = runner.train({}, 0, lambda score, epoch: epochs.append(epoch))
    assert len(progress) == 6 and progress[-1] > 0.8 and epochs == [1, 2, 3]
    assert trained.members[0].params["steps"] == 6


def test_a_new_study_scores_the_last_epoch_and_not_the_luckiest():
    scores = []
    runner = ImageTrainer(draw_phantoms(60, 8), max_epochs=8).runner
    trained = runner.train({"lr": 0.015}, 1, lambda score, epoch: scores.append(score))
    assert runner.score(trained.outputs) == scores[-1] < max(scores)

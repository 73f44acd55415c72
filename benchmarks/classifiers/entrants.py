"""One run of ours on one set, which is left out of the portfolio. It writes its figures as JSON."""

from __future__ import annotations

import json
import shutil
import sys
from pathlib import Path
from unittest.mock import patch

import ctbade_tune
from benchmarks.classifiers.sets import source_of
from ctbade_tune import vision
from ctbade_tune.classifier import portfolio
from ctbade_tune.cli import main
from ctbade_tune.vision.metrics import auc

_read_rows = portfolio.read_rows


def other_sets(name: str, size: int) -> list[portfolio.Row]:
    return [row for row in _read_rows(size) if row.images != name]


def job(name: str, seed: str, seconds: str) -> None:
    """The command at its defaults, as the process's own: torch has not been imported yet."""
    flags = "--out", "run", "--seed", seed, "--time-limit", seconds
    sys.argv[1:] = "images", str(source_of(name)), *flags
    remove = Path.unlink

    def keep_a_link(path: Path, missing_ok: bool = False) -> None:
        """Keep the weights that a finished job removes, since `variants` needs them."""
        if path.name == "weights.pt" and path.exists():
            kept = "removed" / path.relative_to(Path("run").absolute())
            kept.parent.mkdir(parents=True, exist_ok=True)
            kept.hardlink_to(path)
        remove(path, missing_ok)

    with (
        patch.object(portfolio, "read_rows", lambda size: other_sets(name, size)),
        patch.object(Path, "unlink", keep_a_link),
    ):
        sys.exit(main())


def variants(name: str, seed: str, seconds: str) -> None:
    """Make the finished job's other models from its own trainings, each in a copy of its folder."""
    for variant in "largest", "single":
        for part in filter(Path.exists, map(Path, ["run", "removed"])):
            shutil.copytree(part, variant, dirs_exist_ok=True)
        flags = "--out", variant, f"--{variant}", "--seed", seed, "--time-limit", seconds
        with patch("ctbade_tune.classifier.plan.Plan.train_the_rest"):
            if main(["images", str(source_of(name)), *flags, "--no-tracking"]):
                sys.exit(1)


def random_search(name: str, seed: str, seconds: str) -> None:
    """The same space, clock and blending, with neither the portfolio nor CTbADE."""
    with (
        patch.object(portfolio, "read_rows", lambda size: []),
        patch("ctbade_tune.classifier.opening.Opening.trials", lambda *given: []),
    ):
        trainer = vision.ImageTrainer(source_of(name), backbone="auto")
        ctbade_tune.tune_classifier(
            trainer, "run", time_limit=float(seconds), seed=int(seed), strategy="random"
        )


def untuned(name: str, seed: str, networks: str) -> None:
    """The other sets' best recipe, however long it takes. A head is the same on every seed."""
    runner = vision.ImageTrainer(source_of(name), backbone="auto").runner
    rows = other_sets(name, runner.data.size)
    recipe = portfolio.ranked_recipes(rows)[0]
    if recipe["kind"] == "head":
        members = runner.train(recipe, int(seed)).refit
    else:
        steps = max(row.params["steps"] for row in rows if recipe.items() <= row.params.items())
        folds = [n % len(runner.splits.folds) for n in range(int(networks))]
        members = runner.train_on(
            folds, runner.checked(recipe | {"steps": steps}), int(seed)
        ).members
    model, test = runner.classifier(members), runner.splits.test
    score = auc(runner.data.labels[test], model.predict_proba(runner.data.images[test]))
    Path("run").mkdir(exist_ok=True)
    figures = {"test": {"auc": score}, "model": {"networks": len(model.members)}}
    Path("run/metrics.json").write_text(json.dumps(figures))


if __name__ == "__main__":
    globals()[sys.argv[1]](*sys.argv[2:])

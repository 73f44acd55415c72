"""What a reviewer asks for: predictions, subgroups, an unseen site, and a verdict to act on."""

import copy
import html
import json
import re
import shlex
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from markdown_it import MarkdownIt

from ctbade_tune import evaluate_classifier, tune_classifier
from ctbade_tune.cli import main
from ctbade_tune.results.report.verdict import verdict_of
from ctbade_tune.vision import ImageTrainer, draw_phantoms, load_images, load_model
from ctbade_tune.vision.data.cases import CaseSet
from ctbade_tune.vision.data.splits import make_splits
from ctbade_tune.vision.data.subgroups import subgroups_by
from tests.classifier.reviewing import assert_recomputed, read_predictions
from tests.classifier.test_targets_and_units import small
from tests.helpers import QUIET
from tests.vision.images import refusal, save, texture

ODD = "=<img src=x onerror=1> *St* [a](http://b)"
SITES, COUNT = ["North", "South", ODD], 180


@pytest.fixture(scope="module")
def table(tmp_path_factory):
    """Write a label file of three noisy classes, in which each patient has two images."""
    folder, rng, rows = tmp_path_factory.mktemp("sites"), np.random.default_rng(0), []
    for at in range(COUNT):
        patient = at // 2
        level = patient // 3 % 3
        pixels = texture(at, 16) / 2
        pixels[::2] += np.clip(40 * level + rng.normal(20, 25), 0, 127)
        path = save(folder / f"{at}.png", pixels.astype(np.uint8))
        site = "Tiny" if patient == 0 else SITES[patient % 3]
        rows.append([path.name, "abc"[level], f"p{patient}", site, 20 + patient if patient else ""])
    frame = pd.DataFrame(rows, columns=["path", "label", "patient", "clinic", "age"])
    frame["is_a"] = frame.label == "a"
    frame.to_csv(folder / "labels.csv", index=False)
    return folder / "labels.csv"


@pytest.fixture(scope="module")
def job(table, tmp_path_factory):
    data = load_images(table, 16, columns={"site": "clinic"}, test_where={"clinic": [ODD, "Tiny"]})
    folder, trainer = tmp_path_factory.mktemp("job") / "run", small(data, max_epochs=3, folds=2)
    return tune_classifier(trainer, folder, n_trials=2, by=["age", "is_a"], seed=0, **QUIET)


def test_every_test_figure_follows_from_the_predictions(job):
    metrics, rows = job.metrics, read_predictions(job.study.run_dir / "predictions.csv")
    assert ",".join(rows).startswith("path,patient,split,label,prediction,p_a,p_b,p_c,")
    test, held_out = rows[rows.split == "test"], rows[(rows.split != "test") & (rows.p_a != "")]
    assert len(rows) == COUNT and set(test.clinic) == {f"'{ODD}", "Tiny"}
    assert_recomputed(metrics["test"], test, metrics)
    assert_recomputed(metrics["validation"], held_out, metrics)
    assert_recomputed(metrics["subgroups"]["clinic"][ODD], test[test.clinic != "Tiny"], metrics)
    assert len(metrics["test"]["intervals"]) == 10 and metrics["sites"]["seen"] is None
    again = load_model(job.study.run_dir).predict_proba(list(test.path))
    assert again == pytest.approx(test[["p_a", "p_b", "p_c"]].to_numpy(float), abs=1e-4)


def test_a_subgroup_that_is_too_small_or_has_one_class_is_said_to_be_so(job):
    groups, shown = job.metrics["subgroups"], repr(job)
    assert groups["clinic"]["Tiny"]["auc"] is None and "Tiny: 2 images, too small" in shown
    assert groups["is_a"]["True"]["note"] == "one class" and groups["clinic"][ODD]["note"] is None
    assert [*groups["age"]] == [
        "under 40",
        "40 to under 60",
        "60 to under 90",
        "90 and over",
        "unknown",
    ]
    assert sum(own["cases"] for own in groups["age"].values()) == job.metrics["test"]["cases"]


def test_the_page_the_terminal_and_the_summary_give_one_verdict_and_text_stays_text(job):
    metrics = copy.deepcopy(job.metrics)
    page, verdict = job.report.read_text(), verdict_of(metrics)
    summary = MarkdownIt().render((job.study.run_dir / "summary.md").read_text())
    assert "at 2 unseen sites" in verdict.findings[0] and verdict.doubts
    for text in verdict.score, *verdict.findings, *verdict.doubts:
        assert text in repr(job) and text in summary and text in html.unescape(page.split("<h2")[0])
    assert "<img src=x" not in page and "=&lt;img src=x" in page

    worse = metrics["subgroups"]["clinic"][ODD]
    worse |= {"auc": 0.3, "intervals": {"auc": [0.2, 0.4]}}
    summary = MarkdownIt().render(verdict_of(metrics).markdown())
    assert "clearly worse for clinic =&lt;img" in summary and not re.search("<(img|em|a)", summary)


def test_a_shortcut_that_scores_as_well_stands_beside_the_score(job):
    metrics = copy.deepcopy(job.metrics)
    metrics["baselines"]["file_properties"] |= {"auc": 0.99, "intervals": {"auc": [0.9, 1]}}
    assert "File properties alone score AUC 0.990" in "".join(verdict_of(metrics).doubts)
    assert "File properties" not in "".join(verdict_of(job.metrics).doubts)


def test_evaluate_puts_the_fair_figure_first_and_has_subgroups(job, table):
    outside = evaluate_classifier(job.study.run_dir, table, "out", by="is_a")
    fair, rows = outside.metrics["test_without_overlap"], read_predictions("out/predictions.csv")
    assert fair["auc"] == pytest.approx(job.metrics["test"]["auc"], abs=1e-3)
    assert repr(outside).splitlines()[1].startswith("  without the overlap")
    assert f"Its AUC is {fair['auc']:.3f}" in outside.report.read_text()
    assert_recomputed(fair, rows[rows.overlap == "0"], outside.metrics)
    assert (
        sum(own["cases"] for own in outside.metrics["subgroups"]["is_a"].values()) == fair["cases"]
    )


def test_evaluate_replaces_its_own_predictions_and_never_the_users(job, table):
    evaluate_classifier(job.study.run_dir, table, "out", by="is_a")
    evaluate_classifier(job.study.run_dir, table, "out")
    path = Path("out/predictions.csv")
    assert "is_a" not in read_predictions(path)
    path.write_text("path,prediction\n")
    evaluate_classifier(job.study.run_dir, table, "out")
    assert path.read_text() == "path,prediction\n"


def test_each_next_step_can_be_typed(table, capsys, no_page):
    line = f"images {table} --out run --trials 1 --epochs 1 --size 8 --backbone none --no-tracking"
    assert main([*line.split(), *["--single", "--column", "site=clinic", "--merge", "c=b"]]) == 0
    metrics, shown = json.loads(Path("run/metrics.json").read_text()), capsys.readouterr().out
    assert json.loads(Path("run/best_params.json").read_text()) == metrics["best_params"]
    commands = [step["command"] for step in metrics["next_steps"]]
    for flag, command in zip(["--test-where", "--positive", "evaluate"], commands, strict=True):
        assert flag in command and command in shown
        typed = command.replace("OTHER", f"{table} --merge c=b")
        assert main(shlex.split(typed)[1:]) == 0
    assert json.loads(Path("run-site/metrics.json").read_text())["sites"]["unseen"]["sites"] == 1


def test_a_wrong_column_or_value_is_refused_before_any_training(table):
    assert "'North'" in refusal(table, test_where={"clinic": "West"})
    assert "every patient" in refusal(table, test_where={"clinic": "*"})
    assert "Name further values" in refusal(table, test_where={"is_a": "True"})
    with pytest.raises(ValueError, match=r"'sex'.*'age'"):
        tune_classifier(small(load_images(table, 16)), "run", n_trials=1, by="sex")
    with pytest.raises(ValueError, match="label file"):
        tune_classifier(ImageTrainer(draw_phantoms(40, 8)), "run", n_trials=1, by="sex")
    assert not Path("run").exists()


@settings(max_examples=10)
@given(st.lists(st.integers(0, COUNT - 1), min_size=12, max_size=40, unique=True))
def test_the_test_split_is_the_chosen_rows_patients_and_no_one_else(table, chosen):
    frame = pd.read_csv(table).assign(split="test")
    frame.loc[: COUNT // 2, "split"] = "train"
    frame["chosen"] = frame.index.isin([0, 6, 12, *chosen])
    frame["path"] = [table.parent / name for name in frame.path]
    frame.to_csv("chosen.csv", index=False)
    data = load_images("chosen.csv", 8, test_where={"chosen": "True"})
    splits, patients = make_splits(data), np.array(data.patients)
    assert set(patients[splits.test]) == set(frame.patient[frame.chosen])
    assert not set(patients[splits.test]) & set(patients[splits.development])


def test_a_patient_who_was_seen_at_two_sites_belongs_to_neither(table):
    frame = pd.read_csv(table)
    frame.loc[3, "clinic"] = "North"
    frame.assign(path=[table.parent / name for name in frame.path]).to_csv("two.csv", index=False)
    cases = CaseSet.of(load_images("two.csv", 8, unit="patient"))
    names = subgroups_by(cases, "clinic")["clinic"].names_of(np.arange(len(cases)))
    assert dict(zip(cases.patients, names, strict=True))["p1"] == "several"


def test_predict_warns_of_images_of_another_kind_and_not_of_its_own(job, table, caplog):
    model = load_model(job.study.run_dir)
    model.predict([table.parent / f"{at}.png" for at in range(4, COUNT, 6)])
    assert not caplog.text
    model.predict(draw_phantoms(20, 16).images[:10])
    assert "10 of 10 images look unlike" in caplog.text

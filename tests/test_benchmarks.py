"""The harness that writes the docs' tables."""

import pandas as pd
import pytest

from benchmarks.classifiers.__main__ import command_of
from benchmarks.classifiers.sets import SETS
from benchmarks.classifiers.table import UNTUNED, rows_of
from benchmarks.harness import cache, paths
from benchmarks.harness.cache import Selection
from benchmarks.harness.tables import KEEP, publish, published
from benchmarks.harness.tuners import Tuner

HEADER = ["tuner", "early", "late"]


@pytest.fixture
def page(tmp_path, monkeypatch):
    monkeypatch.setattr(paths, "DOCS", tmp_path)
    monkeypatch.setattr(cache, "CACHE", tmp_path / "cache")
    (tmp_path / "page.md").write_text("before\n<!-- scores -->\n<!-- /scores -->\nafter\n")
    publish("page.md", "scores", HEADER, [["ours (5)", 1, 2], ["peer (3)", 3, 4]])
    return tmp_path / "page.md"


def test_rerunning_one_part_keeps_the_other_rows_and_cells(page):
    publish("page.md", "scores", HEADER, [["ours (9)", KEEP, 7], ["peer"], ["never run"]])
    rows = [list(row.values()) for row in published("page.md", "scores").values()]
    assert rows == [["ours (9)", "1", "7"], ["peer (3)", "3", "4"]]
    assert page.read_text().startswith("before\n") and page.read_text().endswith("\nafter\n")


def test_a_table_needs_its_place_on_the_page(page):
    with pytest.raises(ValueError, match="<!-- other -->"):
        publish("page.md", "other", HEADER, [])


def test_only_selected_tuners_run_and_a_new_revision_is_not_served_from_the_cache(page):
    calls = []

    def run(task, seed, scale):
        calls.append((task, seed))
        return seed * scale

    def results(revision, *only):
        return Tuner.of("ours", run, revision, 2, scale=3).results(["a"], Selection(1, [*only]))

    assert results("old", "peer") == {} and not calls
    assert results("old") == results("old", "peer") == {"a": [0, 3]} and len(calls) == 2
    assert results("new", "peer") == {}


def test_a_timed_classifier_meets_only_our_runs_on_its_processor():
    aucs = {
        ("ours", "fast"): 0.9,
        ("random search", "slow"): 0.6,
        ("random search", "fast"): 0.8,
        ("version 0.1", "slow"): 0.7,
    }
    runs = [[who, name, auc, 600, where] for (who, where), auc in aucs.items() for name in SETS]
    runs.append(["AutoGluon", "breast", 0.99, 600, "fast"])  # six sets short of a row
    table = pd.DataFrame(runs, columns=["entrant", "images", "auc", "seconds", "processor"])
    assert [
        (row[0], row[-6]) for row in rows_of(table.assign(networks=1, latency=None, megabytes=None))
    ] == [
        ("ours (1)", "1.00"),
        ("version 0.1 (1)", "0.33"),
        ("random search (1)", "0.50"),
    ]


def test_the_single_recipe_gets_as_many_networks_as_the_whole_blend_of_its_seed(
    tmp_path, monkeypatch
):
    runs = tmp_path / "runs.csv"
    rows = "entrant,images,seed,networks", "version 0.2,breast,0,13", "version 0.2,breast,1,21"
    runs.write_text("\n".join(rows))
    monkeypatch.setattr("benchmarks.classifiers.table.RUNS", runs)
    assert [command_of(UNTUNED, "breast", seed, tmp_path)[-1] for seed in (0, 1)] == [13, 21]

import json
from pathlib import Path

import pytest

from ctbade_tune import Study
from ctbade_tune.cli import main
from ctbade_tune.search import CTbADE
from ctbade_tune.search.base import Proposal
from ctbade_tune.search.operators import uniform
from ctbade_tune.search.screened import search as screened
from tests.helpers import SPACE, quiet_tune, run_python
from tests.vision.images import write_classes


def test_help_imports_nothing_heavy():
    imported = run_python("-X", "importtime", "-m", "ctbade_tune", "--help")
    assert "smoke" in imported and not any(
        f" {n}\n" in imported for n in ("numpy", "torch", "mlflow")
    )


def test_smoke_passes(capsys):
    assert main(["smoke"]) == 0
    assert capsys.readouterr().out.count("minimize ") == 30


def breed_blindly(self, targets, turn, rng):
    return uniform(rng, len(targets), self.low, self.high), {"F": targets, "CR": targets}


@pytest.mark.parametrize(
    ("owner", "name", "broken"),
    [
        (CTbADE, "beats", lambda self, values, incumbents: values >= incumbents),
        (CTbADE, "breed", breed_blindly),
        (screened.ScreenedSearch, "ask", lambda self, rng, pending: Proposal(rng.random(3))),
    ],
)
def test_smoke_fails_with_a_broken_search(owner, name, broken, monkeypatch, capsys):
    monkeypatch.setattr(owner, name, broken)
    assert main(["smoke"]) == 1 and "FAILED" in capsys.readouterr().out


def test_show_lists_a_running_study(capsys):
    with Study(SPACE, run_dir="run", tracking=False) as study:
        for value in (2.0, 0.125):
            study.tell(study.ask(), value)
        study.ask()
        assert main(["show", "run"]) == 0
    rows = [line.split() for line in capsys.readouterr().out.splitlines()]
    assert rows[2][:4] == ["*", "1", "complete", "0.125"] and rows[3][:2] == ["2", "unfinished"]


def test_report_never_overwrites_a_classifiers_page():
    quiet_tune(n_trials=3, run_dir="run")
    assert main(["report", "run"]) == 0 and "3 trials" in Path("run/report.html").read_text()
    for name in ("metrics.json", "report.html"):
        Path("run", name).write_text("kept")
    main(["report", "run"])
    assert Path("run/report.html").read_text() == "kept" and Path("run/study.html").exists()


def test_audit_as_json(tmp_path, capsys):
    write_classes(tmp_path, {"a": 10, "b": 10, "c": 10})
    assert main(["audit", ".", "--merge", "b=a", "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["counts"]["test"] == {"a": 4, "c": 2}


@pytest.mark.parametrize(
    "line",
    [
        "", "shw", "show nowhere", "report .", "sync nowhere", "ui nowhere", "audit nowhere",
        "audit .", "audit . --merge a", "images nowhere --out run", "predict nowhere a.png",
        "smoke --strategy nope",
    ],
)  # fmt: skip
def test_a_mistake_gets_one_line(line, capsys):
    try:
        code = main(line.split())
    except SystemExit as leaving:
        code = leaving.code
    assert code != 0 and len(capsys.readouterr().err.splitlines()) == 1

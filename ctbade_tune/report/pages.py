"""Self-contained HTML pages. The templates escape all text."""

from __future__ import annotations

from functools import cache
from pathlib import Path
from typing import Any

from jinja2 import Environment, PackageLoader, StrictUndefined

from ctbade_tune.files import write_text
from ctbade_tune.records import StudyRecord
from ctbade_tune.report.canvas import data_url, png
from ctbade_tune.report.study_plots import PLOTS
from ctbade_tune.report.tables import short, trial_rows

_MOST_ROWS = 500
_MOST_FAILURES = 20


@cache
def templates() -> Environment:
    environment = Environment(
        loader=PackageLoader("ctbade_tune.report"),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
    )
    environment.filters["short"] = short
    return environment


def study_facts(study: StudyRecord) -> dict[str, Any]:
    trials = study.trials if len(study.trials) <= _MOST_ROWS else study.best_trials(_MOST_ROWS)
    has_curves = any(trial.curve for trial in study.trials)
    return {
        "study": study,
        "best_rows": trial_rows(study, study.best_trials(5)),
        "rows": trial_rows(study, trials),
        "failures": [trial for trial in study.trials if trial.error][:_MOST_FAILURES],
        "plots": {
            kind: data_url(png(draw(study)))
            for kind, draw in PLOTS.items()
            if has_curves or kind != "curves"
        },
    }


def write_study_page(study: StudyRecord, path: Path) -> Path:
    return write_text(path, templates().get_template("study.html").render(study_facts(study)))


def notebook_view(study: StudyRecord) -> str:
    rows = trial_rows(study, study.best_trials(5))
    return templates().get_template("notebook.html").render(study=study, best_rows=rows)

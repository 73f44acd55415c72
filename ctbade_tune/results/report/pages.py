"""This module renders self-contained HTML pages. The templates escape all text."""

from __future__ import annotations

from functools import cache
from pathlib import Path
from typing import Any

from jinja2 import Environment, PackageLoader, StrictUndefined

from ctbade_tune.core.study_record import StudyRecord
from ctbade_tune.files import write_text
from ctbade_tune.results.report.canvas import data_url, png
from ctbade_tune.results.report.importance import narrowed
from ctbade_tune.results.report.study_plots import plots_of
from ctbade_tune.results.report.tables import confirmed_rows, leaders, short, trial_rows

_MOST_ROWS = 500
_MOST_FAILURES = 20
_MOST_PARAMETERS = 30


@cache
def templates() -> Environment:
    environment = Environment(
        loader=PackageLoader("ctbade_tune.results.report"),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
    )
    environment.filters["short"] = short
    return environment


def study_facts(study: StudyRecord) -> dict[str, Any]:
    """Return the template variables of a study's page: its tables, failures and plots."""
    trials = study.trials if len(study.trials) <= _MOST_ROWS else leaders(study, _MOST_ROWS)
    shown = narrowed(study, _MOST_PARAMETERS)
    has_content = {
        "curves": any(trial.curve for trial in study.trials),
        "track": any("F" in trial.search for trial in study.trials),
    }
    figures = {
        kind: draw(shown) for kind, draw in plots_of(study).items() if has_content.get(kind, True)
    }
    return {
        "study": study,
        "shown": shown.space,
        "best_rows": trial_rows(shown, leaders(study, 5)),
        "confirmed_rows": confirmed_rows(study),
        "rows": trial_rows(shown, trials),
        "failures": [trial for trial in study.trials if trial.error][:_MOST_FAILURES],
        "plots": {kind: data_url(png(figure)) for kind, figure in figures.items()},
    }


def write_study_page(study: StudyRecord, path: Path) -> Path:
    return write_text(path, templates().get_template("study.html").render(study_facts(study)))


def notebook_view(study: StudyRecord) -> str:
    """Return the HTML that a notebook shows for a result."""
    rows = trial_rows(study, leaders(study, 5))
    return templates().get_template("notebook.html").render(study=study, best_rows=rows)

"""Self-contained HTML pages. The templates escape all text."""

from __future__ import annotations

from functools import cache
from pathlib import Path
from typing import Any

from jinja2 import Environment, PackageLoader, StrictUndefined

from ctbade_tune.files import write_text
from ctbade_tune.records import Assessment, StudyRecord
from ctbade_tune.report.canvas import data_url, png
from ctbade_tune.report.study_plots import PLOTS
from ctbade_tune.report.tables import short, trial_rows

_MOST_ROWS = 500
_MOST_FAILURES = 20
_BASELINES = {"untuned": "untuned default", "file_properties": "file properties, no pixels"}


@cache
def _templates() -> Environment:
    templates = Environment(
        loader=PackageLoader("ctbade_tune.report"),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
    )
    templates.filters["short"] = short
    return templates


def _study_facts(study: StudyRecord) -> dict[str, Any]:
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
    return write_text(path, _templates().get_template("study.html").render(_study_facts(study)))


def notebook_view(study: StudyRecord) -> str:
    rows = trial_rows(study, study.best_trials(5))
    return _templates().get_template("notebook.html").render(study=study, best_rows=rows)


def _score_rows(metrics: dict[str, Any]) -> dict[str, Any]:
    baselines = {_BASELINES[name]: scores for name, scores in metrics["baselines"].items()}
    return {"tuned model": metrics["test"], **baselines}


def write_classifier_page(study: StudyRecord, assessment: Assessment, path: Path) -> Path:
    from ctbade_tune.report import classifier_plots as plots  # it loads scikit-learn

    drawings = plots.roc, plots.calibration, plots.confusion_matrix
    page = _templates().get_template("classifier.html")
    return write_text(
        path,
        page.render(
            _study_facts(study),
            metrics=assessment.metrics,
            scores=_score_rows(assessment.metrics),
            test_plots={draw.__name__: data_url(png(draw(assessment))) for draw in drawings},
            cases=[(case, data_url(plots.case_picture(case))) for case in assessment.cases],
        ),
    )


def classifier_summary(metrics: dict[str, Any]) -> str:
    positive = metrics["positive"] or "none named, so figures are means over the classes"
    lines = [f"Test split of {metrics['data']}, with 95 % intervals. Positive class: {positive}."]
    for name, scores in _score_rows(metrics).items():
        low, high = scores["intervals"]["auc"]
        lines.append(
            f"  {name:27} AUC {scores['auc']:.3f} ({low:.3f} to {high:.3f})  "
            f"sensitivity {scores['sensitivity']:.3f}  specificity {scores['specificity']:.3f}"
        )
    return "\n".join([*lines, metrics["notice"]])

"""A classifier's report, and its summary for the terminal."""

from __future__ import annotations

from pathlib import Path
from typing import Any

from ctbade_tune.files import write_text
from ctbade_tune.records import Assessment, StudyRecord
from ctbade_tune.report.canvas import data_url, png
from ctbade_tune.report.contact_sheet import contact_sheet
from ctbade_tune.report.pages import study_facts, templates

_BASELINES = {"untuned": "untuned default", "file_properties": "file properties, no pixels"}


def _score_rows(metrics: dict[str, Any]) -> dict[str, Any]:
    baselines = {_BASELINES[name]: scores for name, scores in metrics["baselines"].items()}
    by_patient = metrics["test_by_patient"]
    pooled = {"tuned model, by patient": by_patient} if by_patient else {}
    return {"tuned model": metrics["test"], **pooled, **baselines}


def write_classifier_page(
    study: StudyRecord, assessment: Assessment, samples: dict[str, Any], path: Path
) -> Path:
    """`samples` are some images of each class."""
    from ctbade_tune.report import classifier_plots as plots  # it loads scikit-learn

    drawings = plots.roc, plots.calibration, plots.confusion_matrix
    page = templates().get_template("classifier.html")
    return write_text(
        path,
        page.render(
            study_facts(study),
            metrics=assessment.metrics,
            scores=_score_rows(assessment.metrics),
            test_plots={draw.__name__: data_url(png(draw(assessment))) for draw in drawings},
            sheets={name: data_url(contact_sheet(images)) for name, images in samples.items()},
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

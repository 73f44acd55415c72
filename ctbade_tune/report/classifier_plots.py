"""The plots of a classifier's answers on test images."""

from __future__ import annotations

import io

import numpy as np
from matplotlib import colormaps
from matplotlib.figure import Figure
from PIL import Image
from sklearn.calibration import calibration_curve
from sklearn.metrics import roc_curve

from ctbade_tune.records import Assessment, Case
from ctbade_tune.report.canvas import BLUE, GREY, canvas, literal, say_empty

_SIZE = 4.0, 3.9


def _title(assessment: Assessment, text: str) -> str:
    return f"{text} (synthetic)" if assessment.metrics["synthetic"] else text


def roc(assessment: Assessment) -> Figure:
    figure, axes = canvas(_title(assessment, "ROC"), *_SIZE)
    classes, positive, test = (assessment.metrics[key] for key in ("classes", "positive", "test"))
    if test["auc"] is None:
        say_empty(axes, "It takes two classes.")
        return figure
    handles, names = [], []
    for index, name in enumerate(classes):
        wanted = name == positive or positive is None or len(classes) > 2
        if wanted and index in assessment.labels:
            curve = roc_curve(assessment.labels == index, assessment.probabilities[:, index])
            handles += axes.plot(curve[0], curve[1])
            names.append(literal(name))
    if positive is not None and test["sensitivity"] is not None:
        handles += axes.plot(1 - test["specificity"], test["sensitivity"], "o", color="black")
        names.append("operating point")
    axes.plot([0, 1], [0, 1], ":", color=GREY)
    axes.set(xlabel="1 - specificity", ylabel="sensitivity")
    axes.legend(handles[-10:], names[-10:], loc="lower right", frameon=False, fontsize=9)
    return figure


def calibration(assessment: Assessment) -> Figure:
    figure, axes = canvas(_title(assessment, "Calibration"), *_SIZE)
    labels, probabilities = assessment.labels, assessment.probabilities
    if (positive := assessment.metrics["positive"]) is None:
        hits, scores = probabilities.argmax(axis=1) == labels, probabilities.max(axis=1)
        axes.set(xlabel="probability of the likeliest class", ylabel="share that is right")
    else:
        index = assessment.metrics["classes"].index(positive)
        hits, scores = labels == index, probabilities[:, index]
        axes.set(xlabel=f"probability of {literal(positive)}", ylabel="observed share")
    bins = min(max(len(labels) // 25, 2), 10)
    observed, stated = calibration_curve(hits, scores, n_bins=bins, strategy="quantile")
    axes.plot([0, 1], [0, 1], ":", color=GREY)
    axes.plot(stated, observed, "o-", color=BLUE)
    return figure


def confusion_matrix(assessment: Assessment) -> Figure:
    figure, axes = canvas(_title(assessment, "Confusion matrix"), *_SIZE)
    counts = np.array(assessment.metrics["test"]["confusion"])
    names = [literal(name) for name in assessment.metrics["classes"]]
    axes.imshow(counts, cmap="Blues", vmin=0)
    for (row, column), count in np.ndenumerate(counts if len(names) <= 15 else []):
        colour = "white" if count > counts.max() / 2 else "black"
        axes.text(column, row, count, ha="center", va="center", color=colour)
    two = len(names) == 2
    axes.set_xticks(range(len(names)), names, fontsize=8, rotation=0 if two else 90)
    axes.set_yticks(range(len(names)), names, fontsize=8, rotation=90 * two, va="center")
    axes.set(xlabel="predicted", ylabel="true")
    return figure


def case_picture(case: Case) -> bytes:
    """The image, and beside it the image under its Grad-CAM map, as PNG."""
    plain = np.broadcast_to(case.image, (*case.heat.shape, 3)).astype(float)
    cover = 0.6 * case.heat[..., None]
    heated = plain * (1 - cover) + 255 * colormaps["inferno"](case.heat)[..., :3] * cover
    content = io.BytesIO()
    Image.fromarray(np.hstack([plain, heated]).astype(np.uint8)).save(content, "PNG")
    return content.getvalue()

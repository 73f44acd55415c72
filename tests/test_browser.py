"""What a user sees: the example's report and the MLflow UI, in headless Chromium."""

import getpass
import json
import os
import re
import shutil
from pathlib import Path

import mlflow
import numpy as np
import pytest

from tests.helpers import (
    ROOT,
    answers,
    free_port,
    quiet_tune,
    run_python,
    started,
    study_runs,
    wait_until,
    with_curve,
)
from tests.study.tracking.test_tracking import server  # noqa: F401 (It is a fixture.)

playwright = pytest.importorskip("playwright.sync_api")
OFFLINE = ["--disable-background-networking", "--disable-component-update", "--disable-sync"]
OFFLINE += ["--disable-gpu", "--disable-quic", "--no-first-run"]


@pytest.fixture
def page():
    names = filter(None, [os.environ.get("CTBADE_CHROMIUM"), "chromium", "chromium-browser"])
    program = next(filter(None, map(shutil.which, names)), None)
    if program is None:
        pytest.skip("there is no Chromium on PATH; set CTBADE_CHROMIUM")
    with playwright.sync_playwright() as driver:
        browser = driver.chromium.launch(executable_path=program, args=OFFLINE)
        page = browser.new_page(viewport={"width": 1500, "height": 1000})
        page.route(re.compile(r"^https?://(?!127\.0\.0\.1:)"), lambda route: route.abort())
        page.set_default_timeout(90_000)
        yield page
        browser.close()


def assert_reads_on_a_phone(page):
    page.set_viewport_size({"width": 400, "height": 800})
    assert page.evaluate("document.documentElement.scrollWidth") <= 400
    verdict = page.locator(".verdict .doubts").bounding_box()
    assert verdict["y"] + verdict["height"] < 800
    plots = "[...document.querySelectorAll('img[alt$=plot]')]"
    # A plot has 130 pixels an inch, so at this scale its smallest text is 8 px high.
    assert min(page.evaluate(f"{plots}.map(image => image.width / image.naturalWidth)")) > 0.56
    page.set_viewport_size({"width": 1500, "height": 1000})


def test_the_example_its_report_and_its_runs_on_a_server(page, server, store):  # noqa: F811
    server.start()
    example = ROOT / "examples" / "covid_classifier.py"
    shown = run_python(example, "--trials", "3", "--epochs", "1", "--out", "run")
    metrics = json.loads(Path("run/metrics.json").read_text())
    assert "synthetic" in shown and metrics["synthetic"]
    assert len([*Path("served").rglob("weights.pt")]) == 1
    served = mlflow.pyfunc.load_model(f"runs:/{study_runs(store)[0].info.run_id}/model")
    assert len(served.predict(np.zeros((2, 32, 32), np.uint8))) == 2

    requests, score = [], f"Test AUC {metrics['test']['auc']:.3f}"
    page.on("request", lambda request: requests.append(request.url))
    page.goto(Path("run/report.html").absolute().as_uri())
    assert [url for url in requests if not url.startswith("data:")] == [page.url]
    assert score in page.inner_text(".verdict") and score in shown
    widths = page.evaluate("[...document.images].map(image => image.naturalWidth)")
    assert len(widths) >= 12 and min(widths) > 0
    assert_reads_on_a_phone(page)

    page.goto(re.search(r"files: (\S+)", run_python("-m", "ctbade_tune", "ui", "run"))[1])
    for shown in score, "The images are synthetic", getpass.getuser(), "Logged models (1)":
        page.get_by_text(shown).first.wait_for()
    page.get_by_role("tab", name="Artifacts").click()
    page.get_by_text("predictions.csv", exact=True).click()
    page.get_by_text("prediction", exact=True).first.wait_for()


def test_ui_shows_one_studys_trials_best_first(page, store):
    quiet_tune(n_trials=6, run_dir="other", tracking=True)
    result = quiet_tune(with_curve, n_trials=4, direction="maximize", run_dir="run", tracking=True)
    port = free_port()
    with started("-m", "ctbade_tune", "ui", "run", "--port", port) as process:
        address = wait_until(lambda: re.search(r"Open (\S+)\n", process.output()), 180)[1]
        assert answers(port)
        page.goto(address)
        (links := page.get_by_role("link", name=re.compile(r"^(trial-|run$|other$)"))).nth(
            3
        ).wait_for()
        listed = sorted(links.all(), key=lambda link: link.bounding_box()["y"])
        ranked = [f"trial-00{trial.number}" for trial in result.best_trials()]
        assert [link.inner_text() for link in listed] == ranked
        listed[0].click()
        page.get_by_role("tab", name="Model metrics").click()
        page.get_by_role("heading", name="curve").wait_for()
        # The click has dropped the view from the address; the side bar must not turn to GenAI.
        assert "workflowType" not in page.url
        assert not page.get_by_role("link", name="Judges").count()
        assert page.get_by_role("link", name="Runs", exact=True).count()

"""What a user sees: the example's report and the MLflow UI, in headless Chromium."""

import getpass
import json
import os
import re
import shutil
from pathlib import Path

import pytest

from tests.helpers import ROOT, answers, free_port, run_python, started, wait_until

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


def test_the_example_its_report_and_its_runs(page, store):
    example = ROOT / "examples" / "covid_classifier.py"
    shown = run_python(example, "--trials", "3", "--epochs", "1", "--out", "run")
    metrics = json.loads(Path("run/metrics.json").read_text())
    assert "synthetic" in shown and metrics["synthetic"]

    requests = []
    page.on("request", lambda request: requests.append(request.url))
    page.goto(Path("run/report.html").absolute().as_uri())
    assert [url for url in requests if not url.startswith("data:")] == [page.url]
    assert f"{metrics['test']['auc']:.3f}" in page.inner_text("table")
    widths = page.evaluate("[...document.images].map(image => image.naturalWidth)")
    assert len(widths) >= 12 and min(widths) > 0

    port = free_port()
    with started("-m", "ctbade_tune", "ui", "run", "--port", port) as server:
        wait_until(lambda: answers(port), 180)
        page.goto(runs_page := re.search(r"Open (\S+)", server.output())[1])
        page.get_by_role("link", name="run", exact=True).wait_for()
        page.locator(".ag-row").first.get_by_role("button").first.click()
        for number in range(3):
            page.get_by_role("link", name=f"trial-00{number}").wait_for()
        page.get_by_role("link", name="trial-000").click()
        page.get_by_role("tab", name="Model metrics").click()
        page.get_by_role("heading", name="curve").wait_for()

        page.goto(runs_page)
        page.get_by_role("link", name="run", exact=True).click()
        for shown in (getpass.getuser(), "covid_classifier.py", "images of", "Logged models (1)"):
            page.get_by_text(shown).first.wait_for()
        # The click has dropped the view from the address; the side bar must not turn to GenAI.
        assert (
            "workflowType" not in page.url and not page.get_by_role("link", name="Judges").count()
        )
        assert page.get_by_role("link", name="Runs", exact=True).count()

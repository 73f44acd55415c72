"""The code that users will copy, run as they would run it."""

import doctest
import re
from importlib import import_module
from pathlib import Path

import pytest

from ctbade_tune import load
from tests.helpers import ROOT, run_python

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md")), *sorted(ROOT.glob("datasets/*.md"))]
BLOCKS = {
    f"{page.name}-{index}": code
    for page in PAGES
    for index, code in enumerate(re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL))
}
WITH_EXAMPLES = [
    ".".join(path.relative_to(ROOT).with_suffix("").parts)
    for path in sorted(ROOT.glob("ctbade_tune/**/*.py"))
    if ">>> " in path.read_text()
]


@pytest.mark.parametrize("name", BLOCKS)
def test_a_block_of_the_docs_runs(name):
    Path("block.py").write_text(BLOCKS[name])
    run_python("block.py")


@pytest.mark.parametrize("name", WITH_EXAMPLES)
def test_a_docstrings_example_holds(name):
    outcome = doctest.testmod(import_module(name))
    assert outcome.attempted and not outcome.failed


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h.lower()).replace(" ", "-") for h in headings]


def test_the_digits_example(store):
    run_python(ROOT / "examples" / "digits.py", "--trials", "4")
    result = load("runs/digits")
    assert result.best_value > 0.9 and (result.best_directory / "weights.pt").exists()

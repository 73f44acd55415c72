"""The code that users will copy, run as they would run it."""

import doctest
import inspect
import json
import pydoc
import re
import runpy
import shlex
from functools import cached_property
from importlib import import_module
from pathlib import Path

import nbformat
import pytest
from nbclient import NotebookClient

import ctbade_tune
from benchmarks.harness.headlines import README, headlines
from benchmarks.harness.tables import published
from ctbade_tune.cli import main
from tests.helpers import ROOT, run_python

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def blocks_of(page):
    """The tutorial's make one program."""
    blocks = re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL)
    return ["\n".join(blocks)] if page.stem == "tutorial" else blocks


BLOCKS = {f"{page.name}-{at}": code for page in PAGES for at, code in enumerate(blocks_of(page))}
WITH_EXAMPLES = [
    ".".join(path.relative_to(ROOT).with_suffix("").parts)
    for path in sorted(ROOT.glob("ctbade_tune/**/*.py"))
    if ">>> " in path.read_text()
]


@pytest.mark.parametrize("name", BLOCKS)
def test_a_block_of_the_docs_runs(name, store):
    Path("block.py").write_text(BLOCKS[name])
    if name.startswith("tutorial"):  # it changes nothing global but torch's seed
        runpy.run_path("block.py")
    else:
        run_python("block.py")


def test_a_reader_can_run_all_the_blocks_in_one_folder():
    folders = re.findall(r'run_dir="([^"]+)"', "".join(BLOCKS.values()))
    assert folders and len(folders) == len(set(folders))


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


def undocumented(thing):
    """The public members that lack a docstring, with an empty name for the thing itself."""
    owners = [own for own in getattr(thing, "__mro__", ()) if own.__module__.startswith("ctbade")]
    names = {name for owner in owners for name in vars(owner) if name[0] != "_"}
    members = {"": thing} | {name: getattr(thing, name) for name in names}
    kinds = property, cached_property
    is_code = {name: callable(own) or isinstance(own, kinds) for name, own in members.items()}
    return [name for name, own in members.items() if is_code[name] and not inspect.getdoc(own)]


def test_the_reference_has_every_public_name_and_each_has_a_docstring():
    page = (ROOT / "docs" / "api.md").read_text()
    entries = re.findall(r"^::: (\S+)\n((?: .*\n)*)", page, re.MULTILINE)
    listed = set()
    for path, options in entries:
        thing, members = pydoc.locate(path), re.search(r"members: \[(.*)\]", options)
        own = [] if "members: false" in options else [n for n in vars(thing) if n[0] != "_"]
        names = members[1].split(", ") if members else own
        listed |= {path, *(f"{path}.{name}" for name in names)}
        for each in (thing, *(getattr(thing, name, None) for name in names)):
            assert not undocumented(each), (path, each)
    for package in (ctbade_tune, ctbade_tune.vision, ctbade_tune.search):
        public = {f"{package.__name__}.{name}" for name in package.__all__}
        assert public - listed <= {"ctbade_tune.objectives"}


def test_the_readmes_figures_are_those_of_the_results():
    assert [list(row.values()) for row in published(README, "headlines").values()] == [*headlines()]


def test_the_commands_of_the_walk_through(store, capsys):
    page = (ROOT / "docs" / "walkthrough.md").read_text()
    # The page trains for five minutes, with pretrained networks.
    quick = "--trials 1 --epochs 1 --size 16 --slices 4 --backbone none --single"
    lines = "".join(re.findall(r"```sh\n(.*?)```", page, re.DOTALL)).replace("\\\n", "")
    printed = ""
    for line in lines.replace("--time-limit 300", quick).splitlines():
        program, *words = shlex.split(line, comments=True)
        if program == "python":
            run_python(ROOT / words[0], *words[1:])
        elif program != "pip":
            assert program == "ctbade-tune" and main(words) == 0, capsys.readouterr().err
            printed += "".join(capsys.readouterr())
    for shown in re.findall(r"```text\n(.*?)```", page, re.DOTALL)[:3]:
        for part in (part.strip() for line in shown.splitlines() for part in line.split("...")):
            assert part in printed
    metrics = json.loads(Path("runs/ct/metrics.json").read_text())
    assert metrics["unit"] == "volume" and set(metrics["subgroups"]) == {"hospital", "sex"}
    assert Path("checks/elsewhere/report.html").exists() and Path("answers.csv").exists()


def test_the_notebook(store):
    notebook = nbformat.read(ROOT / "examples" / "classifier.ipynb", as_version=4)
    for cell in notebook.cells:
        cell.source = re.sub(r"time_limit=\d+", "time_limit=10", cell.source)
    NotebookClient(notebook, timeout=300).execute()
    assert Path("runs/notebook/report.html").exists() and notebook.cells[-1].outputs


def test_the_digits_example(store, monkeypatch):
    monkeypatch.setattr("sys.argv", ["digits.py", "--trials", "2"])
    runpy.run_path(str(ROOT / "examples" / "digits.py"), run_name="__main__")
    result = ctbade_tune.load("runs/digits")
    assert result.best_value > 0.9 and (result.best_directory / "weights.pt").exists()

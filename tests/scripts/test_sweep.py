"""Sweep files, and the command lines that they give."""
# ruff: noqa: E501

import json
import math
from pathlib import Path

import pytest

from ctbade_tune import Choice, Float, Int, Script
from ctbade_tune.scripts.command import TrialFields

HEAD = "program: train.py\nmetric: {name: acc, goal: maximize}\n"


def swept(text, command=None, head=HEAD):
    Path("sweep.yaml").write_text(head + text)
    return Script.from_sweep("sweep.yaml", command)


def approx(parameter):
    return [pytest.approx(v) if type(v) is float else v for v in vars(parameter).values()]


@pytest.mark.parametrize(
    ("text", "parameter"),
    [
        ("value: 1e-4", Choice([1e-4])),
        ("value: {a: 1}", Choice(['{"a": 1}'])),
        ("values: [64, 16, 16, 1E2]", Choice([16, 64, 100.0], ordered=True)),
        ("values: [a, '1e-4', null, 007, 2024-01-01]", Choice(["a", "1e-4", None, "007", "2024-01-01"])),
        ("values: [[1, 2], [3]]", Choice([(1, 2), (3,)])),
        ("min: 1, max: 5", Int(1, 5)),
        ("min: 0, max: !!float 1e-1", Float(0.0, 0.1)),
        ("distribution: uniform, min: 0, max: 1", Float(0.0, 1.0)),
        ("distribution: log_uniform_values, min: '1e-4', max: 1", Float(1e-4, 1.0, log=True)),
        ("distribution: log_uniform, min: -2, max: 0", Float(math.exp(-2), 1.0, log=True)),
        ("distribution: inv_log_uniform, min: 0, max: 2", Float(math.exp(-2), 1.0, log=True)),
        ("distribution: q_uniform, min: 30, max: 66, q: 8", Int(32, 64, step=8)),
        ("distribution: q_uniform, min: 0, max: 0.5, q: 0.1", Float(0.0, 0.5, step=0.1)),
        ("distribution: q_log_uniform_values, min: 4, max: 99", Int(4, 99, log=True)),
        ("distribution: q_log_uniform_values, min: 8, max: 32, q: 8", Choice([8, 16, 24, 32], ordered=True)),
        ("distribution: normal, mu: 1, sigma: 0.1", Float(0.7, 1.3)),
        ("distribution: log_normal", Float(math.exp(-3), math.exp(3), log=True)),
        ("distribution: q_normal, mu: 10, sigma: 2", Int(4, 16)),
        ("distribution: beta", Float(0.001, 0.999)),
    ],
)  # fmt: skip
def test_a_distribution(text, parameter):
    found = swept(f"parameters: {{x: {{{text}}}}}").space["x"]
    assert type(found) is type(parameter) and list(vars(found).values()) == approx(parameter)


X = "parameters:\n  x: {min: 0, max: 5}\n"


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("parameters:\n  x:\n    distribution: loguniform", "line 5.*did you mean 'log_uniform'"),
        ("parameters:\n  x: {min: 1}", "line 4.*needs `max`"),
        ("parameters:\n  x: {min: 2, max: 1}", "line 4.*min=2 is above max=1"),
        ("parameters:\n  x:\n    min: low\n    max: 1", "line 5.*must be a number"),
        ("parameters:\n  x:\n    valeus: [1]", "line 5.*did you mean 'values'"),
        ("parameters:\n  x: [1, 2]", "line 4.*`key: value` pairs"),
        ("parameters:\n  x:\n    values: [1]\n    min: 0", "line 6.*does not go with"),
        ("parameters:\n  x: {distribution: log_uniform, min: 1e-4, max: 0.1}", "log_uniform_values"),
        ("parameters:\n  x: {distribution: q_log_uniform_values, min: 1e-4, max: 0.1}", "set `q`"),
        ("parameters:\n  x: {value: !!python/object/apply:os.getcwd []}", "line 4.*plain values"),
        ("parameters:\n\tx: 1", "line 4: it is not YAML"),
        (X + "  x: {value: 1}", "line 5.*also on line 4"),
        (X + "  y: {value: 1, when: {z: 1}}", "line 5.*'z', which is not in the space"),
        (X + "prior:\n  x: 9", "line 6.*not an integer from 0 to 5"),
        (X + "runcap: 3", "line 5.*did you mean 'run_cap'"),
        (X + "run_cap: 0", "line 5.*at least 1"),
        (X + "early_terminate: {type: envelope}", "line 5.*hyperband"),
        (X + "command: [python, a.py]", "line 5.*passes no parameter"),
        (X + "command: [python, '${args_no_hyphen}']", "line 5.*did you mean 'args_no_hyphens'"),
        (X + "command: [python, '${args}', '{trial.dir}']", "line 5.*trial.directory"),
        ("", "`parameters` is missing"),
    ],
)  # fmt: skip
def test_a_wrong_key_is_refused_with_its_line(text, words):
    with pytest.raises(ValueError, match=words):
        swept(text)


def test_ignored_keys_are_named(caplog):
    text = "parameters:\n  x: {values: [1, 2], probabilities: [0.1, 0.9]}\n  epochs: {value: 9}\n"
    script = swept(f"{text}project: p\nmethod: grid\nearly_terminate: {{type: hyperband, eta: 2}}")
    for name in ("x.probabilities (line 4)", "project (line 6)", "method (line 7)", "eta (line 8)"):
        assert name in caplog.text
    assert script.max_epochs == 9 and script._sweep.trials == 2


NESTED = """parameters:
  opt:
    parameters:
      name: &shared {values: [sgd, adam]}
      momentum: {value: 0.9, when: {opt.name: sgd}}
  widths: {<<: *shared, values: [[1, 2]]}
  flip: {values: [true, false]}
"""
PARAMS = {"opt.name": "adam", "widths": (1, 2), "flip": False}


def line_of(command):
    return swept(NESTED, ["run", *command])._line(PARAMS, TrialFields("here", 3, 7))[1:]


@pytest.mark.parametrize(
    ("command", "line"),
    [
        ([], ["--opt.name=adam", "--widths=[1, 2]", "--flip=False"]),
        (["${args_no_hyphens}", "${a:b}"], ["opt.name=adam", "widths=[1, 2]", "flip=False", "${a:b}"]),
        (["${args_no_boolean_flags}"], ["--opt.name=adam", "--widths=[1, 2]"]),
        (["${args_no_equals}", "{flip}", "{widths}"], ["--opt.name", "adam", "False", "[1, 2]"]),
        (["${args_override_hydra}", "-f{flip}{widths}"], ["++opt.name=adam", "-fFalse[1, 2]"]),
        (["${args_json}"], ['{"opt": {"name": "adam"}, "widths": [1, 2], "flip": false}']),
        (
            ["-m", "{opt.momentum}", "{trial.directory}/{trial.number}-{trial.seed}", "{other}"],
            ["here/3-7", "{other}", "--opt.name=adam", "--widths=[1, 2]", "--flip=False"],
        ),
    ],
)  # fmt: skip
def test_a_command_line(command, line):
    assert line_of(command) == line


def test_the_files_own_command(monkeypatch):
    monkeypatch.setenv("DATA", "scans")
    words = ["${env}", "A=1", "python3", "${program}", "--data=${envvar:DATA}", "${args_json_file}"]
    script = swept(f"{NESTED}command: {json.dumps(words)}")
    *line, file = script._line(PARAMS, TrialFields("here", 0, 0))
    assert line == ["env", "A=1", "python3", "train.py", "--data=scans"]
    assert json.loads(Path(file).read_text())["opt"] == {"name": "adam"}

"""Sweep files, and the command lines that they give."""
# ruff: noqa: E501

import json
import math
from pathlib import Path

import pytest
import yaml
from hypothesis import given
from hypothesis import strategies as st

from ctbade_tune import Choice, Float, Int, Script
from ctbade_tune.errors import DataError
from ctbade_tune.scripts import sweep
from ctbade_tune.scripts.command import TrialFields
from ctbade_tune.scripts.distributions import KEYS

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
        ("distribution: q_uniform, min: 8, max: 64, q: 16", Int(16, 64, step=16)),
        ("distribution: q_log_uniform_values, min: 3, max: 30, q: 8", Choice([8, 16, 24], ordered=True)),
        ("values: [no, fp16]", Choice(["no", "fp16"])),
        ("values: [no, yes]", Choice([False, True])),
        ("values: [16,32]", Choice([16, 32], ordered=True)),
        ("values: [a, b], probabilities: [1, 0]", Choice(["a"])),
        ("min: '0.0001', max: '1'", Float(0.0001, 1.0)),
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
        ("parameters:\n  x: {values: [0,001, 0,01]}", "line 4.*write 0.001"),
        ("parameters:\n  x: {values: [a, b], probabilities: [1]}", "line 4.*needs 2 numbers"),
        ("parameters:\n  x: {distribution: q_uniform, min: 9, max: 15, q: 8}", "no multiple of q=8"),
        (X + "---\nrun_cap: 3", "line 6: a second document"),
        (X + "name: " + "[" * 1000 + "]" * 1000, "line 5: it nests over 100 levels"),
        (X + "name: &a [*a]", "line 5: it has over 100,000 values"),
        (X + "name:\n- &0 [x]\n" + "".join(f"- &{n + 1} [{f'*{n}, ' * 9}]\n" for n in range(9)), "over 100,000 values"),
        (X + "#" * 500_000, "may have 500,000"),
        (X + "command: [python, '${args_no_hyphen}']", "line 5.*did you mean 'args_no_hyphens'"),
        (X + "command: [python, '${args}', '{trial.dir}']", "line 5.*trial.directory"),
        ("", "`parameters` is missing"),
    ],
    ids=lambda text: text[-40:],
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


@pytest.mark.parametrize(
    ("values", "words"),
    [("[0,1, 0,5]", "write 0.1"), ("[1e-3 1e-2]", "part its values by commas"), ("[on, off]", "write 'on'")],
)  # fmt: skip
def test_a_list_that_may_be_mistyped_draws_a_warning(values, words, caplog):
    swept(f"parameters: {{x: {{values: {values}}}}}")
    assert words in caplog.text


def test_deep_groups_a_closing_line_and_no_as_a_condition():
    groups = "{parameters: {g: " * 25 + "{values: [no, fp16]}" + "}}" * 25
    name = ".".join("g" * 26)
    script = swept(f"parameters:\n  g: {groups}\n  x: {{value: 1, when: {{{name}: no}}}}\n---\n")
    assert script.space["x"].when == {name: ["no"]}


def test_max_iter_is_no_length_where_the_file_gives_one():
    stopping = "early_terminate: {type: hyperband, max_iter: 27}\n"
    assert swept(f"{stopping}{X}  epochs: {{value: 50}}").max_epochs == 50
    assert swept(stopping + X).max_epochs == 27


def test_many_conditions_are_checked_together(monkeypatch):
    made, space = [], sweep.Space
    monkeypatch.setattr(sweep, "Space", lambda given: made.append(1) or space(given))
    rules = "".join(
        f"  p{n}: {{value: 1, when: {{x: {9 if n == 70 else 1}}}}}\n" for n in range(99)
    )
    with pytest.raises(ValueError, match=r"line 75: parameters\.p70"):
        swept(X + rules)
    assert len(made) < 12


@given(
    st.integers(-50, 50), st.integers(1, 99), st.sampled_from([1, 3, 16, 0.1, 2.5]), st.booleans()
)
def test_quantised_values_lie_within_the_range(low, width, step, log):
    low, name = (abs(low) + 1, "log_uniform_values") if log else (low, "uniform")
    keys = f"distribution: q_{name}, min: {low}, max: {low + width}, q: {step}"
    try:
        parameter = swept(f"parameters: {{x: {{{keys}}}}}").space["x"]
    except DataError:
        assert step > width
    else:
        assert low - 1e-9 <= parameter.decode(0.0) <= parameter.decode(1.0) <= low + width + 1e-9


WORDS = [
    *KEYS,
    "parameters",
    "when",
    "x",
    "q_uniform",
    "log_normal",
    "beta",
    "no",
    "1e-4",
    "constant",
]
VALUES = st.recursive(
    st.sampled_from([*WORDS, None, True, 0, 1, -3, 0.5, 1e308, 10**400, math.inf, math.nan]),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(st.sampled_from(WORDS), inner, max_size=4),
    max_leaves=8,
)  # fmt: skip


@given(
    st.dictionaries(st.sampled_from(WORDS), VALUES, max_size=4),
    st.sampled_from(["prior", "limits", "name"]),
    VALUES,
)
def test_any_file_gives_a_space_or_a_refusal_with_its_line(keys, other, value):
    try:
        script = swept(yaml.safe_dump({"parameters": {"x": keys}, other: value}))
    except DataError as error:
        assert "sweep.yaml, line" in str(error)
    else:
        assert script.space and not any(own.flaw() for own in script.space.values())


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

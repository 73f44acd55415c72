"""Lists, nulls and flags arrive as the values that they are."""
# ruff: noqa: E501

import json
import shlex
import subprocess
import sys
from pathlib import Path

import pytest
from hydra.core.override_parser.overrides_parser import OverridesParser

from ctbade_tune import Choice, Script, StudyError
from ctbade_tune.scripts.command import Command, TrialFields
from tests.helpers import quiet_tune

PARSER = """
import argparse, json
parser = argparse.ArgumentParser()
parser.add_argument("--steps", type=int, nargs="+")
parser.add_argument("--tags", action="append")
parser.add_argument("--widths", type=json.loads)
parser.add_argument("--clip", type=float)
parser.add_argument("--amp", action="store_true")
parser.add_argument("--ema", action=argparse.BooleanOptionalAction, default=True)
parser.add_argument("--flip", type=bool, default=True)
parser.add_argument("--batch-size", type=int)
parser.add_argument("--no-crop", dest="crop", action="store_false")
parser.add_argument("--always", action="store_true", default=True)
print(json.dumps(vars(parser.parse_args()) | {"loss": 1}))
"""
GIVEN = {"steps": [3, 6], "tags": ["a", "b"], "widths": [1, 2], "clip": None}


@pytest.mark.parametrize(("macro", "flag"), [("${args}", False), ("${args_no_equals}", True)])
def test_argparse_gets_each_value_and_so_does_the_command_to_train_again(macro, flag):
    Path("train.py").write_text(PARSER)
    same = GIVEN | dict.fromkeys(["amp", "ema", "flip"], flag)
    space = {
        name: Choice([own]) for name, own in (same | {"batch_size": 8, "no-crop": flag}).items()
    }
    script = Script([sys.executable, "train.py", macro], "loss")
    result = quiet_tune(script, space, n_trials=1, run_dir="run")
    again = subprocess.check_output(shlex.split(script.command_for(result)), text=True)
    assert json.loads(again) == same | {
        "batch_size": 8,
        "crop": not flag,
        "always": True,
        "loss": 1,
    }
    assert again in Path("run/logs/0000.log").read_text()
    with pytest.raises(ValueError, match="number=999 is not that of a finished trial"):
        script.command_for(result, 999)


def test_a_value_that_no_flag_can_give_is_refused():
    Path("train.py").write_text(PARSER)
    with pytest.raises(StudyError, match="--always cannot be set to False"):
        quiet_tune(
            Script([sys.executable, "train.py"], "loss"), {"always": Choice([False])}, n_trials=1
        )


@pytest.mark.parametrize(
    "value",
    [None, True, 1e-5, "adam", "a b", "a,b", "x=1", "f(x)", "é", "it's", [1, None, "a,b"], [[1], []], {"a": [1]}],
)  # fmt: skip
def test_hydra_reads_back_what_was_given(value):
    params = {"x": json.dumps(value) if isinstance(value, dict) else value}
    [word] = Command(["${args_no_hyphens}"]).filled(params, params, TrialFields("", 0, 0))
    assert OverridesParser.create().parse_override(word).value() == value

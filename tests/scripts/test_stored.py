"""Studies of scripts that were stored by version 0.2.0 (3489785), and in journal format 4.

Each folder of the archives holds a script, its sweep file, and the `run` of two trials.
"""

import os
import shutil
import sys
from pathlib import Path

import pytest

from ctbade_tune import load
from ctbade_tune.cli import main
from tests.helpers import FIXTURES


@pytest.fixture
def resume(monkeypatch, no_report):
    monkeypatch.setenv("PATH", f"{Path(sys.executable).parent}:{os.environ['PATH']}")
    for name in "scripts-0.2.0.zip", "run-format-4.zip":
        shutil.unpack_archive(FIXTURES / name)

    def resume(folder, trials=3):
        monkeypatch.chdir(folder)
        stored = load("run").trials
        options = ["--out=run", f"--trials={trials}", "--no-tracking", "--", "python", "train.py"]
        status = main(["run", "sweep.yaml", *options])
        assert load("run").trials[:2] == stored[:2] and len(stored) >= 2
        return status, load("run").trials[2:]

    return resume


@pytest.mark.parametrize("folder", ["printed", "format-4"])
def test_it_keeps_to_the_output_although_a_log_has_the_name_too(resume, folder, caplog):
    """The script prints its score as a share, and logs it in percent.

    For format 4, that log was added to the script after the stored trials.
    """
    for trials in 3, 4:
        status, new = resume(folder if trials == 3 else ".", trials)
        assert status == 0 and len(new) == trials - 2 and new[-1].value < 1
    assert all("has changed" in message for message in caplog.messages)


def test_a_misread_study_opens_and_its_resume_says_what_was_corrected(resume, capsys):
    assert resume("misread") == (1, [])
    message = capsys.readouterr().err
    assert "corrected a misreading" in message and "Test: [   7/7]" in message


def test_it_keeps_the_space_and_length_that_it_began_with(resume, caplog):
    status, [new] = resume("space")
    assert status == 0 and new.state != "failed" and load("run").max_epochs == 27
    assert load("run").space["bs"].low == 0 and load("run").space["amp"].values == (False, "fp16")
    assert caplog.text.count("as it began") == 2


def test_trials_that_trained_the_defaults_of_wandb_config_are_named(resume, caplog):
    assert resume("config")[0] == 0 and "takes lr from there" in caplog.text

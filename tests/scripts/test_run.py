"""Scripts as trials, in real processes."""

import json
import signal
import sys
import textwrap
from pathlib import Path

import pytest

from ctbade_tune import Choice, Float, Script, StudyError, load
from ctbade_tune.cli import main
from tests.helpers import alive, quiet_tune, started, wait_until

LINE = {"x": Float(-2, 2)}
START = """
import json, os, signal, subprocess, sys, time
given = dict(word[2:].split("=", 1) for word in sys.argv[1:])
def leave_a_child():
    stubborn = "import signal, time; signal.signal(15, signal.SIG_IGN); time.sleep(600)"
    child = subprocess.Popen([sys.executable, "-S", "-c", stubborn], start_new_session=True)
    for pid in (os.getpid(), child.pid):
        open(f"pid-{pid}", "w").close()
"""
CURVE = """
for epoch in range(1, 9):
    print(f"loss={float(given['x']) ** 2 + 1 / epoch} size: {given['x']}")
"""
COMMAND = [sys.executable, "-S", "train.py"]
SWEEP = "metric: {name: loss, goal: minimize}\nparameters: {x: {min: -2.0, max: 2}}\n"


def written(body):
    Path("train.py").write_text(START + textwrap.dedent(body))
    return Script(COMMAND, "loss")


def pids():
    return [int(path.name[4:]) for path in Path().glob("pid-*")]


def run(sweep=SWEEP, *options):
    Path("sweep.yaml").write_text(sweep)
    options = ["--out", "run", "--seed", "0", "--no-tracking", *options]
    return main(["run", "sweep.yaml", *options, "--", *COMMAND])


def test_it_is_the_study_that_a_function_gives_and_resumes():
    def train(params, trial):
        for epoch in range(1, 9):
            trial.report(loss := params["x"] ** 2 + 1 / epoch, epoch)
        return loss

    script, options = written(CURVE), {"space": LINE, "max_epochs": 8}
    for budget in (4, 10):
        result = quiet_tune(script, n_trials=budget, run_dir="run", **options)
    assert result.trials == quiet_tune(train, n_trials=10, **options).trials
    assert "stopped" in {trial.state for trial in result.trials}
    assert len(list(Path("run/logs").iterdir())) == 10


def test_values_stay_text():
    text = "a b; touch ran $(touch ran) {x} ${args} 'é\""
    script = written("json.dump(given, open('seen', 'w')); print('loss=1')")
    quiet_tune(script, {"x": Choice([text])}, n_trials=1)
    assert json.loads(Path("seen").read_text()) == {"x": text} and not Path("ran").exists()


def test_no_score_ends_the_call_at_once_and_the_cure_works(capsys):
    written("print('warming up'); print('val_loss=1 best_loss=2')")
    assert run(SWEEP, "--trials", "9") == 1 and len(load("run").trials) == 1
    message = capsys.readouterr().err
    assert "warming up" in message and "did show: val_loss, best_loss" in message
    assert run(SWEEP.replace("name: loss", "name: val_loss"), "--trials", "2") == 0
    assert len(load("run").best_trials()) == 2


def test_a_failure_keeps_its_status_and_its_last_lines():
    script = written("""
        print("loss=1")
        if given["x"] == "exit": print("no such layer", file=sys.stderr); sys.exit(3)
        if given["x"] == "crash": os.kill(os.getpid(), signal.SIGKILL)
        if given["x"] == "nan": print("loss=nan\\n" * 3); time.sleep(600)
    """)
    result = quiet_tune(script, {"x": Choice(["good", "exit", "crash", "nan"])}, n_trials=4)
    errors = {trial.params["x"]: trial.error for trial in result.trials}
    assert errors["good"] is None and "signal 9" in errors["crash"] and "NaN" in errors["nan"]
    assert "exit status 3" in errors["exit"] and "no such layer" in errors["exit"]


@pytest.mark.parametrize(
    ("command", "words"),
    [
        (["no-such-program"], "cannot run"),
        (["train.py"], "begin the command with python train.py"),
        ([sys.executable, "other.py"], "there is no other.py"),
    ],
)
def test_a_command_that_cannot_run_is_refused_first(command, words):
    with pytest.raises(ValueError, match=words):
        quiet_tune(Script(command, "loss"), LINE, n_trials=1, run_dir="run")
    assert not Path("run").exists()


def test_a_wrong_argument_ends_the_call_at_once():
    script = written("import argparse; argparse.ArgumentParser().parse_args()")
    with pytest.raises(StudyError, match="unrecognized arguments: --x"):
        quiet_tune(script, LINE, n_trials=9, run_dir="run")
    assert len(load("run").trials) == 1


def test_a_trial_that_ends_or_is_stopped_leaves_no_child():
    script = written("""
        leave_a_child()
        print("loss=1")
        time.sleep(600 * int(os.environ["CTBADE_TRIAL_NUMBER"]))
        print("loss=1")
    """)
    result = quiet_tune(script, LINE, total_epochs=3, max_epochs=2)
    assert [trial.state for trial in result.trials] == ["complete", "stopped"]
    assert len(pids()) == 4 and not any(map(alive, pids()))


def test_nor_does_one_that_times_out():
    script = written("leave_a_child(); print('loading the data'); time.sleep(600)")
    with pytest.raises(StudyError, match=r"loading the data\n.*timed out"):
        quiet_tune(script, LINE, n_trials=1, trial_timeout=3)
    wait_until(lambda: len(pids()) == 2 and not any(map(alive, pids())), 10)


@pytest.mark.parametrize(
    ("ending", "more"),
    [(signal.SIGKILL, []), (signal.SIGKILL, ["--workers=1"]), (signal.SIGINT, [])],
)
def test_nor_a_driver_that_is_ended(ending, more):
    written("leave_a_child(); time.sleep(600)")
    Path("sweep.yaml").write_text(SWEEP)
    options = ["sweep.yaml", "--out=run", "--no-tracking", *more, "--", *COMMAND]
    with started("-m", "ctbade_tune", "run", *options) as driver:
        wait_until(lambda: len(pids()) == 2)
        driver.send_signal(ending)
        wait_until(lambda: not any(map(alive, pids())), 10)
    assert not load("run").trials and load("run").unfinished


def test_workers_have_a_gpu_each_and_are_no_ranks_of_the_job(monkeypatch):
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "4,7")
    monkeypatch.setenv("SLURM_NTASKS", "8")
    script = written("""
        assert "SLURM_NTASKS" not in os.environ
        time.sleep(0.3); print("loss:", os.environ["CUDA_VISIBLE_DEVICES"])
    """)
    assert {t.value for t in quiet_tune(script, LINE, n_trials=2, n_workers=2).trials} == {4, 7}


def test_limits_objectives_targets_and_sources_from_the_file(capsys):
    written(CURVE)
    assert run(SWEEP + "limits: {size: {min: 1}}\nrun_cap: 6") == 0
    assert load("run").best_params["x"] >= 1 and len(load("run").trials) == 6
    assert capsys.readouterr().out.endswith(f"train.py --x={load('run').best_params['x']}\n")
    Path("run").rename("old")
    both = SWEEP.replace("{name: loss, goal: minimize}", "[{name: loss}, {name: size}]")
    assert run(both, "--trials=6", "--learn-from=old") == 0
    assert len(load("run").pareto_trials) > 1 and load("run").sources
    Path("run").rename("front")
    assert run(SWEEP.replace("minimize", "minimize, target: 0.2")) == 0
    assert load("run").trials[-1].value <= 0.2 < min(t.value for t in load("run").trials[:-1])


def test_an_edited_script_is_named_on_a_resume(caplog):
    for budget, body in (1, CURVE), (2, CURVE), (3, CURVE + "print('more')"):
        assert not caplog.messages
        quiet_tune(written(body), LINE, n_trials=budget, run_dir="run")
    assert "(in: train.py)" in caplog.text

"""Several real processes that run one study."""

import json
import os
import signal
import textwrap
from collections import Counter
from contextlib import ExitStack
from pathlib import Path

import pytest

from ctbade_tune import Float, StudyError, drop, enqueue, load
from ctbade_tune.study.storage import leases
from ctbade_tune.study.storage.locks import local_lock_option
from tests.helpers import quiet_tune, script, study_runs, wait_until

LINE = {"x": Float(-1, 1)}
MEMBER = """
import os, time
from ctbade_tune import Float, tune
from ctbade_tune.study.storage import leases
leases.BEAT_SECONDS = 0.05

def train(params, trial):
    with open("started", "a") as file:
        file.write(f"{{trial.number}} {{os.getpid()}}\\n")
{body}
    trial.log(pid=os.getpid())
    return params["x"] ** 2

options = dict(run_dir="run", shared=True, tracking=False, progress=False) | dict({options})
tune(train, {{"x": Float(-1, 1)}}, **options)
"""
UNTIL_TOLD = "while not os.path.exists('go'): time.sleep(0.01)"


def member(options, body=UNTIL_TOLD):
    return script(MEMBER.format(options=options, body=textwrap.indent(body, "    ")))


def started(count=1):
    def lines():
        text = Path("started").read_text() if Path("started").exists() else ""
        found = [tuple(map(int, line.split())) for line in text.splitlines()]
        return found if len(found) >= count else None

    return wait_until(lines)


def join(train=lambda params: 5.0, space=LINE, **options):
    return quiet_tune(train, space, **{"run_dir": "run", "shared": True, "seed": None} | options)


def events(kind):
    lines = map(json.loads, Path("run/journal.jsonl").read_text().splitlines())
    return [event for event in lines if event["event"] == kind]


def test_the_budget_is_the_studys_and_a_killed_processs_trial_is_taken_over():
    with ExitStack() as stack:
        members = [stack.enter_context(member("n_trials=12, confirm=2")) for _ in range(3)]
        number, victim = started(3)[0]
        os.kill(victim, signal.SIGKILL)
        Path("go").touch()
        assert sorted(own.wait() for own in members) == [-9, 0, 0], members[0].output()
    result = load("run")
    assert [trial.number for trial in result.trials] == list(range(12)) and not result.unfinished
    assert len({trial.params["x"] for trial in result.trials}) == 12
    assert Counter(own for own, _ in started()) == Counter([number, *range(18)])
    assert list(result.confirmed.seeds) == [2, 2, 2] and len(events("close")) == 1


def test_a_frozen_process_loses_its_trial_and_its_late_result_is_left_out(monkeypatch):
    monkeypatch.setattr(leases, "BEAT_SECONDS", 0.05)
    monkeypatch.setattr(leases, "LEASE_SECONDS", 0.5)
    with member("n_trials=3") as frozen:
        started()
        frozen.send_signal(signal.SIGSTOP)
        assert [trial.value for trial in join(n_trials=3).trials] == [5, 5, 5]
        Path("go").touch()
        frozen.send_signal(signal.SIGCONT)
        assert frozen.wait() == 0 and "taken over" in frozen.output()
    assert len(events("finish")) == 3 and load("run").best_value == 5


def test_a_living_process_keeps_its_trial_and_follows_changes():
    with member("n_trials=5") as other:
        started()
        with pytest.raises(StudyError, match="give each of them shared=True"):
            join(n_trials=5, shared=False)
        with pytest.raises(StudyError, match="other processes are running this study with limits"):
            join(n_trials=5, limits={"pid": (0, None)})

        def leave(result):
            raise KeyboardInterrupt

        with pytest.raises(KeyboardInterrupt):
            join(space={"x": Float(2, 3)}, n_trials=5, change_space=True, callback=leave)
        drop("run", 1)
        enqueue("run", {"x": 2.5})
        Path("go").touch()
        assert other.wait() == 0, other.output()
    first, dropped, wished, *rest = load("run").trials
    assert first.metrics["pid"] == other.pid and dropped.state == "dropped"
    assert wished.params == {"x": 2.5} and [2 <= t.params["x"] <= 3 for t in rest] == [True] * 3


def test_mlflow_has_one_parent_and_each_processs_own_logging(store):
    body = f"import mlflow; mlflow.log_metric('own', trial.number)\n{UNTIL_TOLD}"
    with (
        member("n_trials=5, tracking=True", body) as a,
        member("n_trials=5, tracking=True", body) as b,
    ):
        started(2)
        Path("go").touch()
        assert (a.wait(), b.wait()) == (0, 0), a.output() + b.output()
    parent, children = study_runs(store)
    assert [run.data.metrics["own"] for run in children] == [0, 1, 2, 3, 4]
    assert {run.info.status for run in [parent, *children]} == {"FINISHED"}


def test_the_tasks_of_srun_may_share_a_study_and_it_needs_a_folder(monkeypatch):
    monkeypatch.setenv("SLURM_PROCID", "3")
    monkeypatch.setenv("SLURM_STEP_NUM_TASKS", "8")
    assert len(join(n_trials=2).trials) == 2
    with pytest.raises(ValueError, match="needs a run_dir"):
        join(n_trials=2, run_dir=None)


def test_a_mount_whose_locks_are_local_is_recognised():
    Path("mounts").write_text(
        "disk / ext4 rw 0 0\n"
        "a:/ /my\\040home nfs rw,nolock 0 0\n"
        "b:/ /my\\040home/good nfs4 rw,local_lock=none 0 0\n"
    )
    found = [
        local_lock_option(Path(f"/my home/{name}/run"), Path("mounts")) for name in ("x", "good")
    ]
    assert found == ["nolock", None]

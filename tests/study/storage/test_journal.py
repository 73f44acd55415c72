import errno
import json
import os
import shutil
import stat
from pathlib import Path
from types import SimpleNamespace

import pytest

from ctbade_tune import Choice, Float, Int, Study, StudyError, load
from ctbade_tune.search import JADE
from tests.helpers import FIXTURES, SPACE, bowl, quiet_tune, script, with_curve

JOURNAL = Path("run/journal.jsonl")


def test_a_journal_cut_at_any_byte_resumes_to_the_same_study():
    options = {"train": with_curve, "n_trials": 9, "max_epochs": 8, "run_dir": "run"}
    unbroken, whole = quiet_tune(**options).trials, JOURNAL.read_bytes()
    ends = [at for at, byte in enumerate(whole) if byte == ord("\n")]
    for cut in {0, *range(1, len(whole), 331), *ends, *(at + 1 for at in ends)}:
        JOURNAL.write_bytes(whole[:cut])
        assert quiet_tune(**options).trials == unbroken == load("run").trials
        assert all(json.loads(line) for line in JOURNAL.read_text().splitlines())


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda lines: [*lines[:3], b"\0\0\0\n", *lines[4:]], "line 4 .* damaged"),
        (lambda lines: [*lines[:3], lines[3].replace(b'"value":', b'"value":1')], "line 4"),
        (lambda lines: lines[:2] + lines[3:], "line 3 .* without having started"),
        (lambda lines: lines[:4] + lines[2:], "line 5 .* out of turn"),
        (lambda lines: lines[1:], "settings should come first"),
        (lambda lines: [lines[0].replace(b'"format":4', b'"format":5')], "version 5.*upgrade"),
    ],
)
def test_other_damage_is_refused_and_left_as_it_is(damage, message):
    quiet_tune(n_trials=3, run_dir="run")
    damaged = b"".join(damage(JOURNAL.read_bytes().splitlines(keepends=True)))
    JOURNAL.write_bytes(damaged)
    for attempt in (lambda: load("run"), lambda: quiet_tune(n_trials=5, run_dir="run")):
        with pytest.raises(StudyError, match=message):
            attempt()
    assert JOURNAL.read_bytes() == damaged


def test_a_journal_with_windows_line_ends_resumes():
    quiet_tune(n_trials=3, run_dir="run")
    JOURNAL.write_bytes(JOURNAL.read_bytes().replace(b"\n", b"\r\n") + b"\r\n")
    assert quiet_tune(n_trials=6, run_dir="run").trials == quiet_tune(n_trials=6).trials


def test_a_full_disk_loses_nothing():
    code = """
        import resource
        from tests.helpers import quiet_tune
        resource.setrlimit(resource.RLIMIT_FSIZE, (4000, 4000))
        quiet_tune(n_trials=20, run_dir="run")
    """
    with script(code) as process:
        assert process.wait() == 1 and "free some disk space" in process.output()
    assert JOURNAL.read_bytes().endswith(b"}\n") and load("run").trials
    assert quiet_tune(n_trials=20, run_dir="run").trials == quiet_tune(n_trials=20).trials


def test_a_trial_that_fails_on_a_full_disk_runs_again(monkeypatch):
    def train(params, trial):
        if trial.number == 2:
            monkeypatch.setattr(shutil, "disk_usage", lambda path: SimpleNamespace(free=0))
            raise OSError("No space left on device")
        return bowl(params)

    with pytest.raises(StudyError, match="is full"):
        quiet_tune(train, n_trials=5, run_dir="run")
    assert quiet_tune(n_trials=5, run_dir="run").trials == quiet_tune(n_trials=5).trials


@pytest.mark.parametrize(
    ("change", "named"),
    [
        ({"space": SPACE | {"n": Int(1, 30)}}, "'n' of the space was .*20.* is now .*30"),
        ({"space": SPACE | {"depth": Int(1, 3)}}, "'depth' of the space is new"),
        ({"space": {"x": SPACE["x"]}}, "'kind' of the space is gone"),
        ({"direction": "maximize"}, "direction was 'minimize'"),
        ({"fingerprint": "v2"}, 'data set was "v1" and is now "v2"'),
        ({"strategy": JADE(p=0.2)}, "strategy"),
        ({"max_epochs": 5}, "max_epochs"),
        ({"seed": 1}, "seed was 0"),
    ],
)
def test_other_settings_are_refused_by_name(change, named):
    options = {"n_trials": 2, "run_dir": "run", "fingerprint": "v1"}
    quiet_tune(**options)
    before = JOURNAL.read_bytes()
    with pytest.raises(StudyError, match=named):
        quiet_tune(**options | change)
    assert JOURNAL.read_bytes() == before


def test_a_reordered_space_and_an_omitted_seed_resume():
    quiet_tune(n_trials=3, run_dir="run")
    resumed = quiet_tune(space=dict(reversed(SPACE.items())), n_trials=8, run_dir="run", seed=None)
    assert resumed.trials == quiet_tune(n_trials=8).trials


def test_a_new_study_takes_over_the_old_trials_that_fit():
    old, trained = quiet_tune(n_trials=10, strategy="random").trials, []
    fitting = [(trial.params, trial.value) for trial in old if trial.params["x"] >= 0]
    new = quiet_tune(
        lambda params: trained.append(params) or bowl(params), SPACE | {"x": Float(0, 9)},
        n_trials=12, initial=old,
    )  # fmt: skip
    assert 0 < len(fitting) < 10 and len(trained) == 12 - len(fitting)
    assert [(trial.params, trial.value) for trial in new.trials[: len(fitting)]] == fitting


def test_a_second_driver_is_refused_while_load_works():
    with Study(SPACE, run_dir="run", seed=0, tracking=False) as study:
        study.tell(study.ask(), 1.0)
        study.ask()
        with script("from tests.helpers import *; quiet_tune(n_trials=3, run_dir='run')") as other:
            assert other.wait() == 1 and "another driver" in other.output()
        with pytest.raises(StudyError, match="another driver"):
            quiet_tune(n_trials=3, run_dir="run")
        assert (load("run").best_value, list(load("run").unfinished)) == (1.0, [1])


def test_a_folder_with_the_users_own_model_is_not_taken_over():
    Path("run/model").mkdir(parents=True)
    with pytest.raises(StudyError, match="would overwrite"):
        quiet_tune(n_trials=1, run_dir="run")


def test_odd_values_come_back_as_they_were():
    values = [None, True, 1, 1.0, (1, ("a", None)), "line\nbreak \u2028 é", float("inf")]
    quiet_tune(lambda params: 0, {"../a b": Choice(values)}, n_trials=9, run_dir="run")
    assert {repr(trial.params["../a b"]) for trial in load("run").trials} == set(map(repr, values))


@pytest.mark.parametrize("code", [errno.EINVAL, errno.ENOTSUP])
@pytest.mark.parametrize("refused", [stat.S_ISDIR, stat.S_ISREG])
def test_a_file_system_that_cannot_flush_is_used_as_it_is(code, refused, monkeypatch):
    def fsync(descriptor):
        if refused(os.fstat(descriptor).st_mode):
            raise OSError(code, os.strerror(code))

    monkeypatch.setattr(os, "fsync", fsync)
    quiet_tune(lambda p, trial: (trial.directory / "w").write_text("w"), n_trials=2, run_dir="run")
    assert len(load("run").best_trials()) == 2


@pytest.mark.parametrize("line_end", [b"\n", b"\r\n"])
def test_format_1_opens_whole_and_resumes(line_end, caplog):
    shutil.copytree(FIXTURES / "run-format-1", "run")
    JOURNAL.write_bytes(before := JOURNAL.read_bytes().replace(b"\n", line_end))
    stored = load("run")
    expected = json.loads((FIXTURES / "run-format-1.json").read_text())
    found = [[t.number, t.params, t.value, t.state, t.curve, t.error] for t in stored.trials]
    assert json.loads(json.dumps(found)) == expected and list(stored.unfinished) == [9]
    assert JOURNAL.read_bytes() == before
    resumed = quiet_tune(with_curve, n_trials=13, max_epochs=8, run_dir="run")
    assert resumed.trials[:9] == stored.trials and resumed.trials[9].params == stored.unfinished[9]
    first, rest = JOURNAL.read_bytes().split(b"\n", 1)
    assert json.loads(first)["format"] == 4 and rest.startswith(before.split(b"\n", 1)[1])
    assert load("run").trials == resumed.trials and not caplog.records


def test_a_format_1_study_that_a_lost_disk_used_up_is_trained_after_all():
    shutil.copytree(FIXTURES / "run-format-1-broken", "run")
    stored = load("run").trials
    assert [trial.state for trial in stored] == ["complete"] * 3 + ["failed"] * 9
    resumed = quiet_tune(n_trials=12, run_dir="run")
    assert [t.params for t in resumed.trials] == [t.params for t in stored]
    assert len(resumed.best_trials()) == 12


def test_format_2_opens_whole_and_resumes():
    shutil.copytree(FIXTURES / "run-format-2", "run")
    stored = load("run")
    expected = json.loads((FIXTURES / "run-format-2.json").read_text())
    found = [[t.number, t.params, t.value, t.state, t.curve, t.metrics] for t in stored.trials]
    assert json.loads(json.dumps(found)) == expected and list(stored.unfinished) == [10]

    def train(params, trial):
        if trial.number != 10:
            return with_curve(params, trial)
        return float((trial.directory / "checkpoint").read_text())

    resumed = quiet_tune(train, n_trials=12, max_epochs=8, run_dir="run", resume_trials=True)
    assert resumed.trials[: len(found)] == stored.trials
    went_on = resumed.trials[len(found)]
    assert (went_on.value, went_on.curve, went_on.metrics) == (7.0, [(1, -9.0)], {"size": 2.0})


def test_format_3_opens_whole_and_resumes_without_its_source():
    shutil.copytree(FIXTURES / "run-format-3", "run")
    stored = load("run")
    expected = json.loads((FIXTURES / "run-format-3.json").read_text())
    found = [[t.number, t.params, t.value, t.state, t.curve] for t in stored.trials]
    assert json.loads(json.dumps(found)) == expected["trials"]
    assert [source.describe() for source in stored.sources] == expected["sources"]
    resumed = quiet_tune(with_curve, n_trials=6, max_epochs=8, run_dir="run", learn_from="old")
    assert resumed.trials[:4] == stored.trials and resumed.sources == stored.sources

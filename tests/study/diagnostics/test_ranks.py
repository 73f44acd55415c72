"""One trial on several processes, and scripts that are launched once for each rank."""

import multiprocessing
import os
import pickle
from contextlib import suppress
from pathlib import Path

import pytest

from ctbade_tune import Study, StudyError, TrialStopped
from ctbade_tune.study.diagnostics import ranks
from tests.helpers import SPACE, bowl, free_port, quiet_tune, script, with_curve


@pytest.fixture
def job(monkeypatch):
    for name, value in [
        ("WORLD_SIZE", 2),
        ("MASTER_ADDR", "127.0.0.1"),
        ("MASTER_PORT", free_port()),
    ]:
        monkeypatch.setenv(name, str(value))
    return monkeypatch


def test_a_script_in_which_every_rank_calls_tune_is_refused_on_each(job):
    code = """
        from ctbade_tune.study.diagnostics import ranks
        from tests.helpers import quiet_tune
        ranks._SECONDS_FOR_OTHER_RANKS = 60
        quiet_tune(lambda params: open("trained", "w"), n_trials=1)
    """
    job.setenv("RANK", "0")
    with script(code) as first:
        job.setenv("RANK", "1")
        with script(code) as second:
            assert all(
                rank.wait() == 1 and "ddp_spawn" in rank.output() for rank in (first, second)
            )
    assert not Path("trained").exists()


def test_rank_0_alone_may_search_and_so_may_seeded_studies(job, caplog):
    job.setattr(ranks, "_SECONDS_FOR_OTHER_RANKS", 0.1)
    assert quiet_tune(n_trials=1).trials and "rank 0 of 2" in caplog.text
    job.setenv("LOCAL_RANK", "1")  # as Lightning's "ddp" starts the script again
    with pytest.raises(StudyError, match="rank 1 of 2"):
        Study(SPACE, tracking=False)
    Study(SPACE, seed=0, tracking=False).close()


def in_a_fork(params, trial):
    def rank():
        with suppress(TrialStopped):
            trial.log(rank=0)
            with_curve(params, trial)
        os._exit(0)

    process = multiprocessing.get_context("fork").Process(target=rank)
    process.start()
    process.join()
    return bowl(params) + 1 / 8


def in_a_copy(params, trial):
    copy = pickle.loads(pickle.dumps(trial))
    copy.log(rank=0)
    with suppress(TrialStopped):
        with_curve(params, copy)
    return bowl(params) + 1 / 8


@pytest.mark.parametrize("elsewhere", [in_a_fork, in_a_copy])
def test_what_another_process_reports_counts(elsewhere):
    options = {"n_trials": 14, "max_epochs": 8, "strategy": "random"}
    trials = quiet_tune(elsewhere, **options).trials
    direct = quiet_tune(lambda p, trial: trial.log(rank=0) or with_curve(p, trial), **options)
    assert trials == direct.trials and "stopped" in {trial.state for trial in trials}

"""Kills, failures, retries, budgets and options in any order, against a simple model."""

import shutil
import tempfile
from pathlib import Path

import pytest
from hypothesis import Phase, settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, invariant, rule

from ctbade_tune import StudyError, load
from ctbade_tune.study.storage.journal import JournalWriter, encode
from tests.helpers import bowl, quiet_tune

EPOCHS = 4


class Killed(BaseException):
    pass


def allowed(params):
    return params["n"] % 4 != 0


class StudyMachine(RuleBasedStateMachine):
    """The model is what the training function has seen, and what the calls have said."""

    @initialize(strategy=st.sampled_from(["screened", "ctbade", "random"]), seed=st.integers(0, 9))
    def begin(self, strategy, seed):
        self.folder = Path(tempfile.mkdtemp(dir=".")) / "run"
        self.options = {"strategy": strategy, "seed": seed, "max_epochs": EPOCHS}
        self.budget, self.broken, self.picky = 3, False, False
        self.params = {}  # of each number, for good
        self.kept = {}  # the trials that did not fail, for good
        self.saved = {}  # the epoch of each checkpoint that must still be there
        self.owed = set()  # failed by a run that was called broken
        self.failed_with_files = set()
        self.fuse = None

    def teardown(self):
        if hasattr(self, "folder"):
            shutil.rmtree(self.folder.parent)

    def tick(self):
        """The process is dead from the moment at which the fuse runs out."""
        if self.fuse is not None:
            self.fuse -= 1
            if self.fuse < 0:
                raise Killed

    def train(self, params, trial):
        number, checkpoint = trial.number, trial.directory / "epoch"
        self.called.append(number)
        done = int(checkpoint.read_text()) if checkpoint.exists() else 0
        expected = self.saved.get(number, 0) if self.call["resume_trials"] else 0
        self.facts += [
            ("no finished trial runs again", number not in self.kept),
            ("a number keeps its parameters", self.params.setdefault(number, params) == params),
            ("only what is allowed runs", not self.call["feasible"] or allowed(params)),
            ("the checkpoint is as it was left", done == expected),
        ]
        self.saved[number] = done
        if self.broken:
            raise OSError("the disk is lost")
        if self.picky and params["n"] % 3 == 0:
            raise ValueError("a bad configuration")
        for epoch in range(done + 1, EPOCHS + 1):
            self.tick()
            trial.log(last=epoch)
            trial.report(bowl(params) + 1 / epoch, epoch)
            checkpoint.write_text(str(epoch))
            self.saved[number] = epoch
        return bowl(params) + 1 / EPOCHS

    @rule(broken=st.sampled_from([False, False, True]), picky=st.booleans())
    def change_the_world(self, broken, picky):
        self.broken, self.picky = broken, picky

    @rule(
        more=st.integers(0, 7),
        fuse=st.none() | st.integers(0, 30),
        torn=st.floats(0, 0.99),
        enough=st.none() | st.integers(1, 20),
        call=st.fixed_dictionaries(
            {
                "retry_failed": st.booleans(),
                "resume_trials": st.booleans(),
                "feasible": st.sampled_from([None, allowed]),
            }
        ),
    )
    def run(self, more, fuse, torn, enough, call):
        self.budget += more
        self.fuse, self.call, self.called, self.facts = fuse, call, [], []
        append = JournalWriter.append

        def append_or_die(writer, event, flush):
            if self.fuse == 0:
                line = encode(event).rstrip()
                with writer._reader.path.open("ab") as file:
                    file.truncate(writer._reader.offset)
                    file.write(line[: int(torn * len(line))])
            self.tick()
            append(writer, event, flush)
            if event["event"] == "broken":
                self.owed |= set(event["numbers"])
            elif event["event"] == "finish":
                if event["state"] == "failed" and call["resume_trials"]:
                    self.failed_with_files.add(event["number"])  # Its retry resumes from them.
                else:
                    self.saved.pop(event["number"])
                self.owed.discard(event["number"])

        def callback(result):
            return enough is not None and len(result.best_trials()) >= enough

        failed_before = {trial.number for trial in self.stored() if trial.error}
        try:
            with pytest.MonkeyPatch.context() as patch:
                patch.setattr(JournalWriter, "append", append_or_die)
                result = quiet_tune(
                    self.train, n_trials=self.budget, run_dir=self.folder, callback=callback,
                    **self.options, **call,
                )  # fmt: skip
        except Killed:
            result = None
        except StudyError:
            result = None
            assert self.owed and all(t.error for t in self.stored() if t.number in self.owed)
        assert [fact for fact, holds in self.facts if not holds] == []
        assert len(self.called) == len(set(self.called))
        if call["feasible"]:  # forbidden trials may have been dropped, with their files
            for number in [n for n in self.saved if not allowed(self.params[n])]:
                if not (self.folder / "trials" / f"{number:04d}").exists():
                    del self.saved[number]
        for number in () if call["resume_trials"] else self.failed_with_files:
            if not (self.folder / "trials" / f"{number:04d}").exists():
                self.saved.pop(number, None)
        if result is not None:
            self.check_a_call_that_returned(result, callback(result), failed_before)

    def check_a_call_that_returned(self, result, halted, failed_before):
        assert result.trials == self.stored() and result.best_trials()
        due = self.owed | (failed_before if self.call["retry_failed"] else set())
        assert not {trial.number for trial in result.trials} & due - set(self.called)
        if not halted:
            assert len(result.trials) == self.budget and not result.unfinished

    def stored(self):
        journal = self.folder / "journal.jsonl"
        return (
            load(self.folder).trials if journal.exists() and b"\n" in journal.read_bytes() else []
        )

    @invariant()
    def nothing_is_lost_or_doubled(self):
        trials = {trial.number: trial for trial in self.stored()}
        assert self.kept.items() <= trials.items() and len(trials) <= self.budget
        assert len({repr(trial.params) for trial in trials.values()}) == len(trials)
        self.kept = {number: trial for number, trial in trials.items() if not trial.error}
        for number, trial in self.kept.items():
            truth = [
                (epoch, bowl(self.params[number]) + 1 / epoch) for epoch in range(1, EPOCHS + 1)
            ]
            assert trial.curve == truth[: trial.epochs] and trial.value == trial.curve[-1][1]
            assert trial.metrics["last"] >= trial.epochs
            assert (trial.state == "complete") == (trial.epochs == EPOCHS)


TestStudyMachine = StudyMachine.TestCase
# Shrinking a failure would take minutes.
TestStudyMachine.settings = settings(
    max_examples=25, stateful_step_count=12, phases=[Phase.generate]
)

"""When a study ends, this module makes its best trial's model and reports the failed kinds."""

from __future__ import annotations

import logging
from collections import defaultdict

from ctbade_tune.core.records import TrialRecord
from ctbade_tune.results.result import Result
from ctbade_tune.vision.models.model import Classifier
from ctbade_tune.vision.runner import REFIT, Runner

_log = logging.getLogger("ctbade_tune")


def model_of_best_trial(runner: Runner, result: Result) -> Classifier:
    """Return the best trial's networks. They are trained again if the study lacks their files."""
    best = result.pareto_trials[0]
    folder = result.directory_of(best)
    members = runner.stored_members(folder / REFIT) or runner.stored_members(folder)
    if not members:
        training = runner.train(best.params, result.seed)
        members = list(training.refit or training.members)
    # The limits were checked for the networks that a trial is priced by.
    return runner.classifier(members[: runner.networks_priced] if result.limits else members)


def warn_of_failing_kinds(runner: Runner, result: Result) -> list[str]:
    """Warn of each family whose trials all failed, and return those warnings."""
    trials_of = defaultdict[tuple[str, str], list[TrialRecord]](list)
    for trial in result.trials:
        trials_of[runner.family(trial.params)].append(trial)
    warnings = []
    for trials in trials_of.values():
        if all(trial.state == "failed" for trial in trials):
            last = trials[-1]
            cause = (last.error or "").strip().rpartition("\n")[2][:300]
            warnings.append(
                f"Trial {last.number} ({runner.describe(last.params)}) failed, as did every trial "
                f"of its kind, so the model does without them. It said: {cause}. Mend that, and "
                "call again with retry_failed=True, or use a new run folder."
            )
            _log.warning("%s", warnings[-1])
    return warnings

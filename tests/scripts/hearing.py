"""This passes output and records to a real trial, without a process."""

from pathlib import Path
from types import SimpleNamespace

from ctbade_tune.scripts.output import Lines
from ctbade_tune.scripts.reading.reports import Reports
from ctbade_tune.scripts.reading.scores import Wanted
from ctbade_tune.study.trial import Trial, TrialRequest


def listening(name="val_acc", max_epochs=None, earlier=None, thresholds=(), **keys):
    request = TrialRequest(0, {}, 0, Path("trial"), -1, max_epochs, list(thresholds))
    trial = Trial(request, lambda *report: None)
    return Reports([Wanted(name, **keys)], trial, max_epochs, earlier or {}), trial


def print_to(reports, *pieces, stream="stdout"):
    lines = Lines()
    for piece in (*filter(None, pieces), b""):
        for line in lines.add(piece.encode() if isinstance(piece, str) else piece):
            reports.hear_line(stream, line)


def outcome(reports, trial):
    understood = next(iter(reports.finish().values()), None)
    reading = reports.reading(understood, None) if understood else {}
    value = understood and understood.score.value
    return SimpleNamespace(
        curve=dict(trial._curve),
        value=value,
        doubts=set(reading.get("doubts", ())),
        reading=reading,
    )


def read(*pieces, **options):
    reports, trial = listening(**options)
    print_to(reports, *pieces)
    return outcome(reports, trial)


def heard(*pieces, **options):
    found = read(*pieces, **options)
    return found.curve, found.value

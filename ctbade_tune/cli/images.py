"""These are the commands for images: images, audit, evaluate and predict."""

from __future__ import annotations

import json
import sys
import time
from argparse import SUPPRESS, ArgumentParser, ArgumentTypeError, BooleanOptionalAction, Namespace
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import ctbade_tune
from ctbade_tune import vision
from ctbade_tune.cli.reading import (
    add_data_options,
    load_data,
    name_and_value,
    patient_pattern,
    reading_keywords,
    reading_words,
    save_manifest,
    without_warnings,
)
from ctbade_tune.cli.studies import command

if TYPE_CHECKING:
    from ctbade_tune.vision.setup.split_images import SplitImages
    from ctbade_tune.vision.wanted import Wanted

_SECONDS, _TRIALS = 600, 30


def _limit(text: str) -> float:
    with suppress(ValueError):
        if float(text) > 0:
            return float(text)
    raise ArgumentTypeError(f"{text!r} must be a number above 0, with no unit; inf lifts a limit")


def add_model_options(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("model", metavar="MODEL", help="a model's folder, or its run folder")
    add("--backbone", metavar="NAME", help="your own backbone, if the model has one")


def add_device_option(parser: ArgumentParser) -> None:
    parser.add_argument(
        "--device", metavar="NAME", help="cpu, cuda, cuda:1 or mps; default: the best"
    )


def add_subgroup_option(parser: ArgumentParser) -> None:
    purpose = "give the figures for each value of this column of the label file; repeatable"
    parser.add_argument("--by", action="append", default=[], metavar="COLUMN", help=purpose)


def _split_images(options: Namespace, wanted: Wanted, **reading: Any) -> SplitImages:
    from ctbade_tune.vision.setup.split_images import SplitImages

    data = load_data(
        options, wanted.usual_size if options.size is None else options.size, **reading
    )
    print(data.summary(), file=sys.stderr, flush=True)
    for column in options.by:  # A wrong name is refused before the wait for the audit.
        data.column(column)
    return SplitImages.of(data, wanted, options.folds, seed=0)


def _audited_images(options: Namespace) -> SplitImages:
    """Read, split and audit the images, and print each finding before torch is imported."""
    from ctbade_tune.errors import DataError
    from ctbade_tune.vision.wanted import Wanted

    wanted = Wanted.of(options.backbone, options.weights, options.transfer)
    try:
        images = _split_images(options, wanted)
    except DataError:
        from ctbade_tune.vision.setup.joining import other_reading_rules

        for rules in other_reading_rules(options.out):
            with suppress(ValueError):
                return _split_images(options, wanted, rules=rules)
        raise
    print(images.audit, file=sys.stderr, flush=True)
    images.was_shown = True
    return images


def images(options: Namespace) -> None:
    """tune a classifier, and write its model, metrics.json and report.html"""
    started = time.monotonic()
    from ctbade_tune.study.storage.state import latest_options
    from ctbade_tune.vision.wanted import AUTO, usual_backbone

    if options.backbone is None and not options.weights and options.transfer == "general":
        options.backbone = [usual_backbone(options.out)]
    if options.trials is None and options.time_limit is None:
        by_the_clock = AUTO in (options.backbone or []) and options.timeout is None
        options.time_limit, options.trials = (_SECONDS, None) if by_the_clock else (None, _TRIALS)
    audited, folder = _audited_images(options), Path(options.out).expanduser()
    from ctbade_tune.classifier.next_steps import Typed
    from ctbade_tune.vision.models.cost import LATENCY, PARAMETERS

    trainer = vision.ImageTrainer(
        audited,
        max_epochs=options.epochs,
        backbone=options.backbone,
        weights=options.weights,
        transfer=options.transfer,
        device=options.device,
        mixed_precision=not options.float32,
    )
    job = ctbade_tune.tune_classifier
    trainer.seconds_to_make = time.monotonic() - started
    trainer.typed = Typed(options.words[1:], reading_words(options))
    most = {PARAMETERS: options.max_parameters, LATENCY: options.max_latency}
    limits = {name: (None, value) for name, value in most.items() if value is not None}
    kept = latest_options(folder).limits
    outcome = job(
        trainer,
        options.out,
        positive=options.positive,
        sensitivity=options.sensitivity,
        ensemble=not options.single,
        largest=options.largest,
        refit=options.refit,
        by=options.by,
        limits={**kept, **limits},
        learn_from=options.learn_from,
        n_trials=options.trials,
        timeout=options.timeout,
        time_limit=options.time_limit,
        seed=options.seed,
        n_workers=options.workers,
        tracking=not options.no_tracking,
    )
    print(outcome)


def audit(options: Namespace) -> None:
    """look for duplicates, leaks and shortcuts in a data set"""
    from dataclasses import asdict

    data = load_data(options, 64)
    print(data.summary(), file=sys.stderr if options.json else sys.stdout, flush=True)
    if options.manifest:
        save_manifest(options, data)
    found = vision.audit_images(data)
    print(json.dumps(asdict(found), indent=1) if options.json else found)


def evaluate(options: Namespace) -> None:
    """score a saved model on labelled images from elsewhere"""
    from ctbade_tune.classifier.outside_check import evaluate_classifier
    from ctbade_tune.vision.data.account import paragraph

    names = "out", "skip_unknown", "split", "by", "backbone", "device"
    own = {name: getattr(options, name) for name in names}
    with without_warnings():
        outcome = evaluate_classifier(
            options.model, options.data, **own, **reading_keywords(options)
        )
    heading, *lines = outcome.metrics["reading"]
    print(paragraph(heading, lines), file=sys.stderr, flush=True)
    print(outcome)


def predict(options: Namespace) -> None:
    """classify image files or whole scans, and write a CSV"""
    from ctbade_tune.classifier.predictions import prediction_tables
    from ctbade_tune.files import write_text
    from ctbade_tune.vision.models.description import NOTICE

    model = vision.load_model(options.model, backbone=options.backbone, device=options.device)
    if options.patient is not None:
        model = replace(model, reading=replace(model.reading, patient=options.patient))
    new = model.read(options.files)
    if not new.paths:
        raise ValueError(f"{options.files[0]} holds no images")
    print(new.summary(model.classes), file=sys.stderr, flush=True)
    for doubt in new.account.doubts:
        print(f"Warning: {doubt}", file=sys.stderr)
    by_file, by_patient, has_several = prediction_tables(model, new)
    text = by_patient if options.by_patient else by_file
    if options.out:
        write_text(options.out, text)
    else:
        sys.stdout.write(text)
    if has_several and not options.by_patient:
        if options.out:
            beside = options.out.with_name(f"{options.out.stem}-by-patient{options.out.suffix}")
            print(f"By patient: {write_text(beside, by_patient)}", file=sys.stderr)
        else:
            print(f"By patient (--by-patient gives only this):\n{by_patient}", file=sys.stderr)
    synthetic = " It was trained on synthetic images." if model.synthetic else ""
    print(f"{NOTICE}{synthetic}", file=sys.stderr)


def add_commands(commands: Any) -> None:
    """Add the commands. Hidden short flags keep abbreviations that later flags made ambiguous."""
    parser = command(commands, images)
    add_data_options(parser)
    add = parser.add_argument
    add("--out", required=True, metavar="DIR", help="the run folder; the same one again resumes")
    whole = f"for the whole job; default: {_SECONDS}, with auto and no other budget"
    add("--time-limit", type=float, metavar="SECONDS", help=whole)
    add("--trials", type=int, metavar="N", help=f"default: {_TRIALS}, without a time limit")
    add("--ti", "--tim", "--time", dest="timeout", type=float, help=SUPPRESS)
    add("--timeout", type=float, metavar="SECONDS", help="start no trial after this")
    add("--seed", type=int)
    earlier = "an earlier run folder, or a CSV file of trials, to guide the search; repeatable"
    add("--learn-from", action="append", metavar="SOURCE", help=earlier)
    add("--positive", metavar="CLASS", help="the class that sensitivity refers to")
    add("--p", dest="positive", help=SUPPRESS)
    add("--sensitivity", type=float, metavar="SHARE", help="set the threshold for it, such as 0.95")
    add("--se", dest="seed", type=int, help=SUPPRESS)
    sources = (
        "auto (the default), a hub name such as timm/resnet18.a1_in1k, its folder, a torchvision "
        "name, file.py:function, or none; repeat it for the search to choose"
    )
    add("--backbone", action="append", metavar="NAME", help=sources)
    add("--b", dest="backbone", action="append", help=SUPPRESS)
    add("--weights", action="append", metavar="FILE", help="of each backbone; default: a download")
    add("--transfer", default="general", metavar="KIND", help="general (the default) or scans")
    add(
        "--size",
        type=int,
        help="pixels a side; default: auto up to 224, none 96, others 224, scans 320",
    )
    add("--epochs", type=int, help="of a training; default: up to 60; a backbone 4, scans 8")
    add("--folds", type=int, metavar="K", help="grouped k-fold validation")
    add("--single", action="store_true", help="keep one network, not an ensemble")
    add("--largest", action="store_true", help="keep the largest blend, not the smallest as good")
    add("--l", dest="learn_from", action="append", help=SUPPRESS)
    add_subgroup_option(parser)
    last = "finally train on the validation images too; default: as time allows"
    add("--refit", action=BooleanOptionalAction, help=last)
    add("--n", "--no", "--no-", dest="no_tracking", action="store_true", help=SUPPRESS)
    add("--max-parameters", type=_limit, metavar="N", help="of the whole model, such as 2e5")
    add("--max-latency", type=_limit, metavar="MS", help="of the whole model, for one image")
    add("--m", dest="merge", action="append", type=name_and_value, help=SUPPRESS)
    add_device_option(parser)
    add("--float32", action="store_true", help="train without mixed precision")
    add("--f", dest="folds", type=int, help=SUPPRESS)
    add("--workers", type=int, metavar="N", help="worker processes")
    add("--no-tracking", action="store_true", help="leave MLflow out")

    parser = command(commands, audit)
    add_data_options(parser)
    parser.add_argument("--json", action="store_true", help="every finding, as JSON")
    purpose = "write each image's path, label, patient and split, to check, edit and give back"
    parser.add_argument("--manifest", type=Path, metavar="CSV", help=purpose)
    parser.add_argument("--m", dest="merge", action="append", type=name_and_value, help=SUPPRESS)
    parser.add_argument("--j", dest="json", action="store_true", help=SUPPRESS)
    parser.add_argument("--w", dest="where", action="append", type=name_and_value, help=SUPPRESS)
    parser.add_argument("--s", dest="skip_unreadable", action="store_true", help=SUPPRESS)

    parser = command(commands, evaluate)
    add_model_options(parser)
    add_data_options(parser, draws_splits=False)
    add_subgroup_option(parser)
    parser.add_argument("--b", dest="backbone", help=SUPPRESS)
    add = parser.add_argument
    add_device_option(parser)
    add("--out", metavar="DIR", help="a folder for metrics.json, predictions.csv and report.html")
    add("--split", choices=("train", "val", "test"), help="only that part of the set; default: all")
    add("--skip-unknown", action="store_true", help="leave out classes that the model lacks")

    parser = command(commands, predict)
    add_model_options(parser)
    parser.add_argument("files", metavar="FILES", nargs="+", type=Path, help="images, or folders")
    parser.add_argument("--out", type=Path, metavar="CSV", help="default: standard output")
    add_device_option(parser)
    parser.add_argument("--b", dest="backbone", help=SUPPRESS)
    parser.add_argument("--by-patient", action="store_true", help="a row for each patient")
    parser.add_argument(
        "--patient", type=patient_pattern, metavar="REGEX", help="finds one in a path"
    )

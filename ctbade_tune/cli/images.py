"""The commands for images: images, audit and predict."""

from __future__ import annotations

import json
import sys
from argparse import ArgumentParser, ArgumentTypeError, Namespace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import ctbade_tune
from ctbade_tune import vision
from ctbade_tune.cli.studies import command

if TYPE_CHECKING:
    from ctbade_tune.vision import ImageSet


def _pair(text: str) -> tuple[str, str]:
    name, equals, value = text.partition("=")
    if not (name and equals):
        raise ArgumentTypeError(f"{text!r} must have the form NAME=VALUE")
    return name, value


def _add_data_options(parser: ArgumentParser) -> None:
    parser.add_argument("data", metavar="DATA", help="class folders, a zip, a CSV, or covid-ct")
    group = parser.add_argument_group("reading the data")
    for flag, form, purpose in (
        ("--column", "ROLE=NAME", "the manifest's path, label, patient or split column"),
        ("--where", "COLUMN=VALUE", "keep such rows; repeat a column to allow more values"),
        ("--merge", "OLD=NEW", "rename labels; * stands for any text"),
    ):
        group.add_argument(
            flag, action="append", default=[], type=_pair, metavar=form, help=purpose
        )
    group.add_argument("--image-root", metavar="DIR", help="what the manifest's paths start from")
    group.add_argument("--encoding", help="of a manifest in a code page other than Windows-1252")
    group.add_argument("--skip-unreadable", action="store_true", help="leave out unusable files")


def _load(options: Namespace, size: int) -> ImageSet:
    where: dict[str, list[str]] = {}
    for column, value in options.where:
        where.setdefault(column, []).append(value)
    return vision.load_images(
        options.data,
        size,
        columns=dict(options.column),
        where=where,
        merge=dict(options.merge),
        image_root=options.image_root,
        encoding=options.encoding,
        skip_unreadable=options.skip_unreadable,
    )


def images(options: Namespace) -> None:
    """tune a classifier, and write its model, metrics.json and report.html"""
    from ctbade_tune.vision.training.trainer import usual_size

    size = usual_size(options.backbone, options.transfer)
    trainer = vision.ImageTrainer(
        _load(options, size if options.size is None else options.size),
        max_epochs=options.epochs,
        backbone=options.backbone,
        weights=options.weights,
        transfer=options.transfer,
        folds=options.folds,
    )
    outcome = ctbade_tune.tune_classifier(
        trainer,
        options.out,
        positive=options.positive,
        ensemble=not options.single,
        refit=options.refit,
        n_trials=options.trials,
        timeout=options.timeout,
        seed=options.seed,
        n_workers=options.workers,
        tracking=not options.no_tracking,
    )
    print(outcome)


def audit(options: Namespace) -> None:
    """look for duplicates, leaks and shortcuts in a data set"""
    from dataclasses import asdict

    found = vision.audit_images(_load(options, 64))
    print(json.dumps(asdict(found), indent=1) if options.json else found)


def predict(options: Namespace) -> None:
    """classify image files, and write a CSV"""
    from ctbade_tune.files import write_text
    from ctbade_tune.report.tables import csv_text
    from ctbade_tune.vision.data.reading.folders import images_in_folder
    from ctbade_tune.vision.models.model import NOTICE

    model = vision.load_model(options.model, backbone=options.backbone)
    paths = [
        path
        for given in options.files
        for path in ([each.path for each in images_in_folder(given)] if given.is_dir() else [given])
    ]
    if not paths:
        raise ValueError(f"{options.files[0]} holds no images")
    probabilities = model.predict_proba(paths)
    answers = zip(paths, model.decision.predict(probabilities), probabilities.tolist(), strict=True)
    header = ["path", "prediction", *(f"p_{name}" for name in model.classes)]
    text = csv_text([header, *([str(path), model.classes[at], *row] for path, at, row in answers)])
    if options.out:
        write_text(options.out, text)
    else:
        sys.stdout.write(text)
    print(NOTICE, *["It was trained on synthetic images."] * model.synthetic, file=sys.stderr)


def add_commands(commands: Any) -> None:
    parser = command(commands, images)
    _add_data_options(parser)
    add = parser.add_argument
    add("--out", required=True, metavar="DIR", help="the run folder; the same one again resumes")
    add("--trials", type=int, default=30, metavar="N", help="default: 30")
    add("--timeout", type=float, metavar="SECONDS", help="start no trial after this")
    add("--seed", type=int)
    add("--positive", metavar="CLASS", help="the class that sensitivity refers to")
    add("--backbone", metavar="NAME", help="a torchvision network, or file.py:function")
    add("--weights", metavar="FILE", help="the backbone's weights, in place of a download")
    add("--transfer", default="general", metavar="KIND", help="general (the default) or scans")
    add("--size", type=int, help="pixels a side; default: 96, with a backbone 224, for scans 320")
    add("--epochs", type=int, help="of a training; default: 20, with a backbone 4, for scans 8")
    add("--folds", type=int, metavar="K", help="grouped k-fold validation")
    add("--single", action="store_true", help="keep one network, not the finalists' ensemble")
    add("--refit", action="store_true", help="finally train on the validation images too")
    add("--workers", type=int, metavar="N", help="worker processes")
    add("--no-tracking", action="store_true", help="leave MLflow out")

    parser = command(commands, audit)
    _add_data_options(parser)
    parser.add_argument("--json", action="store_true", help="every finding, as JSON")

    parser = command(commands, predict)
    parser.add_argument("model", metavar="MODEL", help="a model's folder, or its run folder")
    parser.add_argument("files", metavar="FILES", nargs="+", type=Path, help="images, or folders")
    parser.add_argument("--out", type=Path, metavar="CSV", help="default: standard output")
    parser.add_argument(
        "--backbone", metavar="NAME", help="your own backbone, if the model has one"
    )

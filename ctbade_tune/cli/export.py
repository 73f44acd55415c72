"""The `export` command writes a model for other runtimes."""

from __future__ import annotations

from argparse import Namespace
from typing import Any

from ctbade_tune import vision
from ctbade_tune.cli.images import add_model_options
from ctbade_tune.cli.studies import command


def export(options: Namespace) -> None:
    """write a saved classifier as one ONNX file"""
    model = vision.load_model(options.model, backbone=options.backbone, device="cpu")
    path = model.export_onnx(options.onnx)
    shape = f"(N, {model.size}, {model.size}, {model.channels})"
    print(f"Wrote {path}: uint8 images {shape} to the probabilities of {model.classes}")


def add_commands(commands: Any) -> None:
    add_model_options(parser := command(commands, export))
    parser.add_argument("--onnx", required=True, metavar="FILE", help="the file to write")

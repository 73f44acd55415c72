"""The command that writes a model for other runtimes."""

from __future__ import annotations

from argparse import Namespace
from typing import Any

from ctbade_tune import vision
from ctbade_tune.cli.studies import command


def export(options: Namespace) -> None:
    """write a saved classifier as one ONNX file"""
    model = vision.load_model(options.model, backbone=options.backbone, device="cpu")
    path = model.export_onnx(options.onnx)
    shape = f"(N, {model.size}, {model.size}, {model.channels})"
    print(f"Wrote {path}: uint8 images {shape} to the probabilities of {model.classes}")


def add_commands(commands: Any) -> None:
    add = command(commands, export).add_argument
    add("model", metavar="MODEL", help="a model's folder, or its run folder")
    add("--onnx", required=True, metavar="FILE", help="the file to write")
    add("--backbone", metavar="NAME", help="your own backbone, if the model has one")

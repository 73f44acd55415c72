"""Print each command's `--help` as Markdown, for the page of the docs that shows them."""

import argparse

from ctbade_tune.cli import make_parser

[commands] = [own for own in make_parser()._actions if isinstance(own, argparse._SubParsersAction)]
for name, parser in commands.choices.items():
    print(f"## {name}\n\n```text\n{parser.format_help()}```\n")

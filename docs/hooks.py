"""For MkDocs: the command's page, from its parser."""

import argparse

from ctbade_tune.cli import make_parser


def on_page_markdown(markdown: str, **_: object) -> str:
    [commands] = [a for a in make_parser()._actions if isinstance(a, argparse._SubParsersAction)]
    helps = (
        f"## {n}\n\n```text\n{each.format_help()}```\n" for n, each in commands.choices.items()
    )
    return markdown.replace("<!-- help -->", "\n".join(helps))

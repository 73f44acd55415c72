"""A verdict is what a reader needs in the first minute. The page, terminal and MLflow share it."""

from __future__ import annotations

import html
import re
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

from ctbade_tune.results.report.scores import (
    Scores,
    figure,
    heading_of,
    is_error,
    layout_of,
    on_left_out,
    with_interval,
)
from ctbade_tune.results.report.tables import short
from ctbade_tune.terminal import printable

_FEW_PATIENTS, _MOST_SUBGROUPS = 50, 3
_SHORTCUTS = {"file_properties": "File properties alone score", "site": "The site alone scores"}
_ONE_SOURCE = "The test images share the training ones' source. Elsewhere it can score far lower."
_MARKUP = re.compile(r"[\\`*_\[\]|~]|(?<=:/)/|(?<=www)\.")


class Verdict(NamedTuple):
    """A verdict has the test score, what else the test showed, each doubt, and the next steps."""

    score: str
    findings: list[str]
    doubts: list[str]
    steps: Sequence[Mapping[str, str | None]]

    def lines(self) -> list[str]:
        lines = [f"Verdict: {self.score}", *(f"  {finding}" for finding in self.findings)]
        lines += [f"  Doubt: {doubt}" for doubt in self.doubts]
        for step in self.steps:
            lines += [
                f"  Next: {step['why']}",
                *([f"    {step['command']}"] if step["command"] else []),
            ]
        return lines

    def markdown(self) -> str:
        blocks = [f"**{_inert(self.score)}**", *map(_inert, self.findings)]
        blocks += [f"**Doubt:** {_inert(doubt)}" for doubt in self.doubts]
        for step in self.steps:
            blocks.append(f"**Next:** {_inert(str(step['why']))}")
            if command := step["command"]:
                blocks.append(f"    {printable(command)}")
        return "\n\n".join(blocks) + "\n"


def _inert(text: str) -> str:
    """Return the text so that Markdown makes no markup or link of a user's names in it."""
    return _MARKUP.sub(lambda mark: f"&#{ord(mark[0])};", html.escape(printable(text), quote=False))


def verdict_of(metrics: Scores) -> Verdict:
    test, name = metrics["test"], layout_of(metrics).headline
    score = f"Test {heading_of(name)} {figure(test, name)}, on {test['cases']} {metrics['unit']}s."
    findings = [*_on_sites(metrics), _on_tuning(metrics), *_on_sensitivity(metrics)]
    return Verdict(score, findings, list(_doubts(metrics)), metrics["next_steps"])


def _has_unseen_sites(metrics: Scores) -> bool:
    """Return whether the test cases from sites that the model never saw give a score."""
    unseen = metrics["sites"] and metrics["sites"]["unseen"]
    return bool(unseen) and unseen[layout_of(metrics).headline] is not None


def _on_sites(metrics: Scores) -> Iterator[str]:
    if not _has_unseen_sites(metrics):
        return
    sites, name = metrics["sites"], layout_of(metrics).headline

    def score_at(side: str) -> str:
        own = sites[side]
        places = f"{own['sites']} {side} site{'s' if own['sites'] > 1 else ''}"
        return f"{figure(own, name)} at {places}" + (f" ({own['note']})" if own["note"] else "")

    held_out = f"{figure(metrics['validation'], name)} out of fold at the seen ones"
    seen = score_at("seen") if sites["seen"] else held_out
    yield f"Its {heading_of(name)} is {score_at('unseen')}, and {seen}."


def _on_tuning(metrics: Scores) -> str:
    tuning, limited = metrics["tuning"], metrics["limits"]
    if tuning is None:
        return "There is no model of the untuned default to compare tuning with."
    low, high = tuning["interval"]
    verdict = "Tuning made no difference that this test split can show"
    if low > 0 or high < 0:
        worse = "The model is worse, perhaps for its limits" if limited else "Tuning did harm"
        verdict = "Tuning helped" if low > 0 else worse
    ours, theirs = tuning["networks"], tuning["untuned_networks"]
    counts = f"{ours} {'networks' if ours > 1 else 'network'} against {theirs}"
    name = layout_of(metrics).headline
    gain = with_interval(tuning[f"{name}_gain"], tuning["interval"], "+", name)
    change = (
        f"a fall in {heading_of(name)} of {gain} from"
        if is_error(name)
        else f"{heading_of(name)} {gain} over"
    )
    return f"{verdict}: {change} the untuned default, with {counts}."


def _on_sensitivity(metrics: Scores) -> Iterator[str]:
    if (wanted := metrics["wanted_sensitivity"]) is None:
        return
    value, positives = wanted["value"], f"{wanted['positives']} independent validation positives"
    text = (
        f"Each threshold was set for a sensitivity of {value:g}, the rarest finding's on "
        f"{positives}."
    )
    if "sensitivity" in metrics["test"]:
        text = (
            f"The threshold was set for a sensitivity of {value:g}, on {positives}. The test split "
            f"gives {figure(metrics['test'], 'sensitivity')}."
        )
    if wanted["positives"] < wanted["positives_needed"]:
        text += f" That many cannot vouch for it: it takes at least {wanted['positives_needed']}."
    yield text


def _doubts(metrics: Scores) -> Iterator[str]:
    test, (name, chance) = metrics["test"], layout_of(metrics).chance
    if metrics["synthetic"]:
        yield "The images are synthetic, so no figure says anything about real disease."
    if (lowest := test["intervals"].get(name, [chance])[0]) <= chance:
        yield "This test split does not show that the model is better than chance."
    found = dict(metrics["audit"].get("doubts", {}))  # Earlier releases did not store them.
    for kind, subject in _SHORTCUTS.items():
        own = metrics["baselines"].get(kind)
        if own and own["intervals"].get(name, [chance])[0] > chance and own[name] >= lowest:
            found[kind] = (
                f"{subject} {heading_of(name)} {own[name]:.3f}, so this test cannot show that the "
                "model sees more than that."
            )
    yield from found.values()
    if test["groups"] < _FEW_PATIENTS:
        yield f"The test split has only {test['groups']} independent patients or images."
    yield from _on_subgroups(metrics)
    yield from (*on_left_out(test), *metrics["search"]["warnings"])
    if not (metrics["synthetic"] or _has_unseen_sites(metrics)):
        yield _ONE_SOURCE


def _on_subgroups(metrics: Scores) -> Iterator[str]:
    """Name the worst subgroups among those whose whole interval is worse than the test score."""
    name = layout_of(metrics).headline
    sign = -1 if is_error(name) else 1
    worse = sorted(
        (sign * own[name], f"{short(column)} {short(value)} ({own[name]:.3g})")
        for column, groups in metrics["subgroups"].items()
        for value, own in groups.items()
        if not own["note"]
        and all(sign * end < sign * metrics["test"][name] for end in own["intervals"][name])
    )
    if worse:
        named = ", ".join(text for _, text in worse[:_MOST_SUBGROUPS])
        yield f"Its {heading_of(name)} is clearly worse for {named}."

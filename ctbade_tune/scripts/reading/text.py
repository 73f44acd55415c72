"""This module finds the wanted scores in printed lines, and says what kind of figure each is."""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

from ctbade_tune.scripts.output import Line
from ctbade_tune.scripts.reading.names import BEST_WORDS, SPLITS, Name, parse_name
from ctbade_tune.scripts.reading.records import RecordReader, json_in
from ctbade_tune.scripts.reading.scores import (
    Evidence,
    Form,
    Found,
    Origin,
    Score,
    Wanted,
    compiled,
    epoch_of,
)

_NUMBER = r"[-+]?(?i:(?:\d{1,30}(?:\.\d{0,30})?|\.\d{1,30})(?:e[-+]?\d{1,3})?|nan|inf)"
_TOKEN = r"[^\W\d][\w./@-]{0,200}+"
# The value is as in `=0.9` or `': tensor(0.9)`, but is not the start of 45/50, 0,9 or 1.2.3.
# Without a colon it needs a decimal point. It may be a share, as in `45/50 (90%)`, and a running
# mean may follow it in brackets.
_AFTER_NAME = rf"""
    (?:['"]?\s{{0,99}}+(?:\(%\)\s?)?(?P<colon>[=:])\s{{0,99}}+['"\[]?(?:[\w.]{{1,40}}+\(\[?)?
      | [\s|│]{{1,200}}+(?=[-+]?\d{{0,30}}\.\d|nan\b))
    (?:(?P<part>\d{{1,15}})/(?P<whole>[1-9]\d{{0,15}})\s?\((?P<share>\d[\d.]{{0,9}})\s?%\)
      | (?P<value>{_NUMBER})(?!\w|[./,:]\d)
        (?:%?\s{{0,9}}\(\s{{0,9}}(?:avg:?\s?)?(?P<mean>{_NUMBER})%?\))?)
"""
_SPLIT = re.compile(rf"(?i)(?<![\w./@-])({'|'.join(SPLITS)})(?![\w/@-]|\.\w)")
_EPOCH = re.compile(
    r"""(?i)(?<![\w/.-])(?<!best )epoch(?:\(\w+\))?['"]?[\s:=#\[(]{0,20}(\d{1,15}(?:\.\d+)?)"""
)
_NO_NEW_EPOCH = re.compile(r"best|(start|max|total|warmup|from|last|per|every) epoch")
_COUNTER = re.compile(
    r"""(?ix)(?:(?<![\w-])(?P<unit>[a-z_]{1,20}+)[\s:=\#\[(]{1,12}+)?(?<![\w./-])
    (?P<at>\d{1,12}+)(?:\s{0,9}/\s{0,9}(?P<of>\d{1,12}+))?(?![\w./-]|:\d|\ \d+:\d)"""
)
_BATCH_UNIT = re.compile(r"(?i)(mini)?batch(_idx)?|(global_)?step|it|iter|iteration")
_OTHER_UNIT = re.compile(r"(?i)epoch|fold|trial|run|seed|rank|gpu|mem\w*|correct|\w*acc\w*")
_SAVES_BEST = re.compile(r"(sav|restor|load)\w* .{0,40}\bbest\b|\bbest\b.{0,80}\bsaved\b")
_LEAD_WORD = re.compile(r"(?i)top.?\d+|(?<![\w.])(?!nan\b|inf\b)[^\W\d]+")
_WORDS_BACKWARDS = re.compile(r"(?: [\w@.-]*[^\W\d](?![\w@./=-])){1,4}")
_MEAN_WORDS = "avg", "average", "mean", "running"
_LONGEST_LEAD, _MOST_HITS = 300, 20


@dataclass(frozen=True, slots=True)
class _Hit:
    """A hit is a wanted name and its number, within one line."""

    match: re.Match[str]
    spelling: str
    split: str
    word_before: str

    @property
    def qualifier(self) -> str:
        return "" if self.word_before in SPLITS else self.word_before


def _scanner(names: Sequence[str]) -> re.Pattern[str]:
    token = "|".join([*map(re.escape, sorted(names, key=len, reverse=True)), _TOKEN])
    return re.compile(rf"(?<![\w./@-])(?P<name>{token})(?x:{_AFTER_NAME})")


def names_in(text: str) -> Iterator[str]:
    """Yield the name of each number in a line, with the split that the line gives it."""
    for match in _scanner([]).finditer(text):
        words = _words_before(text, match.start())
        best = [words[0]] if words and words[0].lower() == "best" else []
        name = parse_name(match["name"])
        split = "" if name.split else _split_before(text, match.start())
        if name.words and name.words != {"epoch"}:
            yield " ".join(filter(None, [*best, split, name.text]))


class TextReader:
    """This reads one stream of output, and remembers what earlier lines said of later ones."""

    def __init__(
        self, wanted: Sequence[Wanted], stream: str, records: RecordReader, evidence: Evidence
    ) -> None:
        self._stream, self._records, self._evidence = stream, records, evidence
        self._names = [metric.name for metric in wanted if not metric.pattern]
        self._patterns = {m.text: compiled(m.pattern) for m in wanted if m.pattern}
        self._first, self._scanner = wanted[0].name, _scanner([name.text for name in self._names])
        self._stems = {stem for name in self._names for stem in name.stems}
        self._recent_epoch: int | None = None
        self._named_epoch: int | None = None
        self._split_of_batches = ""  # It holds for the line that sums them up.
        self._names_with_means: set[str] = set()
        self._own_epoch: int | None = None
        self._is_json = False

    def read(self, line: Line) -> Iterator[Found]:
        text, lower = line.text, line.text.lower()
        epoch = _epoch_in(text) if "epoch" in lower else None
        if epoch is not None or not line.continues:
            self._own_epoch = epoch
        if not line.continues:
            self._is_json = text.startswith('{"')
        if epoch is not None:
            self._follow_epoch(epoch, lower)
        if "best" in lower or "improved from" in lower:
            self._note_best(text, lower)
        if self._patterns:
            yield from self._by_pattern(line)
        if any(stem in lower for stem in self._stems):
            if (record := json_in(text)) is not None:
                yield from self._records.read(record, "jsonl", self._stream)
            else:
                yield from self._by_name(line)

    def _follow_epoch(self, epoch: int, lower: str) -> None:
        """Take the epoch for the lines that follow, unless it may be a setting's value."""
        if not _NO_NEW_EPOCH.search(lower):
            if epoch <= 1 or (self._named_epoch is not None and epoch > self._named_epoch):
                self._recent_epoch = epoch
            self._named_epoch, self._split_of_batches = epoch, ""

    def _note_best(self, text: str, lower: str) -> None:
        evidence = self._evidence
        evidence.saves_best |= "improved from" in lower or bool(_SAVES_BEST.search(lower[:1000]))
        for match in self._scanner.finditer(text[:1000]):
            phrase = " ".join([*_words_before(text, match.start()), match["name"]]).lower()
            if "best" in phrase and "epoch" not in phrase and match["value"]:
                evidence.best_value = float(match["value"])

    def _by_pattern(self, line: Line) -> Iterator[Found]:
        for name, pattern in self._patterns.items():
            for match in [*pattern.finditer(line.text)][-1:]:
                with suppress(ValueError, AttributeError):
                    value, start = float(match[1].rstrip("%,;")), match.start(1)
                    is_mean = line.text[:start].rstrip().endswith("(")
                    score = replace(self._score(line, start, value), lead=(), is_mean=is_mean)
                    yield from _in_forms(
                        name, Origin("output", self._stream, name, ""), score, line
                    )

    def _by_name(self, line: Line) -> Iterator[Found]:
        hits: dict[Name, list[_Hit]] = {name: [] for name in self._names}
        for match in self._scanner.finditer(line.text):
            if any(
                stem in line.text[max(match.start() - 80, 0) : match.end()].lower()
                for stem in self._stems
            ):
                self._collect(line.text, match, hits)
        counts_batches = False
        for name, own in hits.items():
            for hit, clash in _chosen(own[-_MOST_HITS:], name):
                found = self._found(name, hit, line, clash)
                yield from found
                if found[-1].score.counter or line.is_bar:
                    counts_batches = True
                    self._split_of_batches = "" if hit.split == "train" else hit.split
        if any(hits.values()) and not counts_batches:
            self._split_of_batches = ""

    def _collect(self, text: str, match: re.Match[str], hits: dict[Name, list[_Hit]]) -> None:
        """Add the match to the hits of each wanted name that it spells, alone or in a phrase."""
        before = _words_before(text, match.start())
        context = _split_before(text, match.start())
        token = parse_name(match["name"])
        if token.words == self._first.words and (token.split or context) == "val":
            self._evidence.validation_name = token.text if token.split else f"val {token.text}"
        if not context and _counter_before(text, match.start()) is None:
            context = self._split_of_batches
        for name in hits:
            for count in range(len(before) + 1):
                spelling = " ".join([*reversed(before[:count]), match["name"]])
                if (split := name.split_of(spelling, context)) is None:
                    continue
                rest = [word.lower() for word in before[count:]]
                if next((word for word in rest if word not in SPLITS), "") not in BEST_WORDS:
                    hits[name].append(_Hit(match, spelling, split, rest[0] if rest else ""))
                break

    def _found(self, name: Name, hit: _Hit, line: Line, clash: bool) -> list[Found]:
        match = hit.match
        value = float(match["value"]) if match["value"] else _share(match)
        score = replace(self._score(line, match.start(), value), clashes=clash)
        if match["mean"] and (score.counter or hit.spelling in self._names_with_means):
            if len(self._names_with_means) < _MOST_HITS:
                self._names_with_means.add(hit.spelling)
            score = replace(score, value=float(match["mean"]), is_mean=True)
        elif score.counter and hit.qualifier in _MEAN_WORDS:
            score = replace(score, is_mean=True)
        is_exact = hit.spelling == name.text and bool(match["colon"])
        origin = Origin("output", self._stream, hit.spelling, hit.split, "any", is_exact)
        if self._is_json:  # It is too long or too faulty to parse, but belongs with its like.
            origin, score = origin._replace(source="jsonl"), replace(score, counter=None, lead=())
        return [*_in_forms(name.text, origin, score, line)]

    def _score(self, line: Line, start: int, value: float) -> Score:
        begin = max(start - _LONGEST_LEAD, 0)
        counter = _counter_before(line.text, start)
        if line.is_bar:
            ends_pass = line.stays and self._own_epoch is None
        else:
            ends_pass = counter is not None and counter[0] == counter[1]
        return Score(
            value,
            line.text[begin : start + 200].strip(),
            self._own_epoch,
            self._recent_epoch,
            counter=counter,
            lead=tuple(_LEAD_WORD.findall(line.text, begin, start)),
            ends_pass=ends_pass,
        )


def _in_forms(metric: str, origin: Origin, score: Score, line: Line) -> Iterator[Found]:
    forms: list[Form] = ["any", "whole"] if origin.source == "output" else ["any"]
    if line.is_bar:
        forms = ["bar"]
    elif score.counter:
        forms = (
            ["batch"]
            if score.is_mean or "batch" in map(str.lower, score.lead)
            else ["any", "batch"]
        )
    return (Found(metric, origin._replace(form=form), score) for form in forms)


def _chosen(hits: list[_Hit], name: Name) -> list[tuple[_Hit, bool]]:
    """Return the hits of one line that count, each with whether it is one of two readings."""
    if len(hits) < 2:
        return [(hit, False) for hit in hits]
    if not name.split and len({SPLITS.get(hit.word_before) for hit in hits} - {None}) > 1:
        return [(hit, True) for hit in hits]
    chosen = []
    for split in dict.fromkeys(hit.split for hit in hits):
        own = [hit for hit in hits if hit.split == split]
        means = [hit for hit in own if hit.qualifier in _MEAN_WORDS]
        own = means or [hit for hit in own if not hit.qualifier] or own
        distinct = {(hit.spelling, hit.qualifier): hit for hit in own}.values()
        spellings = [hit.spelling for hit in distinct]
        chosen += [(hit, spellings.count(hit.spelling) > 1) for hit in distinct]
    return chosen


def _share(match: re.Match[str]) -> float:
    """Return the percentage in `45/50 (90%)`, from the fraction where that is more precise."""
    exact = 100 * int(match["part"]) / int(match["whole"])
    with suppress(ValueError):
        printed = float(match["share"])
        return exact if abs(exact - printed) <= 1 else printed
    return exact


def _epoch_in(text: str) -> int | None:
    return epoch_of(float(found[1])) if (found := _EPOCH.search(text)) else None


def _words_before(text: str, start: int) -> list[str]:
    """Return the few plain words that run up to this position, the nearest first."""
    found = _WORDS_BACKWARDS.match(text[max(start - 120, 0) : start][::-1])
    return [word[::-1] for word in found[0].split()] if found else []


def _split_before(text: str, start: int) -> str:
    words = _SPLIT.findall(text, max(start - _LONGEST_LEAD, 0), start)
    return SPLITS.get(words[-1].lower(), "") if words else ""


def _counter_before(text: str, start: int) -> tuple[int, int | None] | None:
    """Return the last count of batches or steps before this position, and its total if given."""
    counter = None
    for found in _COUNTER.finditer(text, max(start - _LONGEST_LEAD, 0), start):
        unit = found["unit"] or ""
        if _BATCH_UNIT.fullmatch(unit) or (found["of"] and not _OTHER_UNIT.fullmatch(unit)):
            counter = int(found["at"]), int(found["of"]) if found["of"] else None
    return counter

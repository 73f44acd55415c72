"""Splits that the folders in a path give."""

from __future__ import annotations

import itertools
from collections import defaultdict
from collections.abc import Collection

from ctbade_tune.vision.data.reading.names import beside_split, splits_of

Folders = tuple[str, ...]


def take_splits(paths: Collection[Folders]) -> dict[Folders, tuple[str, Folders]]:
    """For each path that has a split's folder: the split, and the path without that folder."""
    splits = splits_of({name for path in paths for name in path})
    places = {}
    for path in paths:
        if levels := [at for at, name in enumerate(path) if name in splits]:
            places[path] = min(levels, key=lambda at: bool(beside_split(path[at])))
    if not _are_splits(paths, places, {splits[path[at]] for path, at in places.items()}):
        return {}
    # In train_covid beside train_normal, the rest of the name is a level of its own.
    rests = defaultdict(set)
    for path, at in places.items():
        rests[path[:at], splits[path[at]]].add(beside_split(path[at]))
    telling = {
        parent for (parent, split), names in rests.items() if split == "train" and len(names) > 1
    }
    telling -= {parent for (parent, _), names in rests.items() if "" in names}
    taken = {}
    for path, at in places.items():
        rest = [beside_split(path[at])] if path[:at] in telling else []
        below = path[at + 1 :]
        below = below[1:] if below[:1] == path[at : at + 1] and len(below) > 1 else below
        taken[path] = splits[path[at]], (*path[:at], *filter(None, rest), *below)
    return _aligned(taken)


def _aligned(taken: dict[Folders, tuple[str, Folders]]) -> dict[Folders, tuple[str, Folders]]:
    """Without the wrappers that only some splits have, as in train/images/CLASS and test/CLASS."""
    rests = defaultdict(list)
    for split, rest in taken.values():
        rests[split].append(rest)
    wrappers = {split: shared_start(own) for split, own in rests.items()}
    inside = {
        split: {rest[len(wrapper)] for rest in rests[split] if rest != wrapper}
        for split, wrapper in wrappers.items()
    }
    varied = [split for split, names in inside.items() if len(names) > 1]
    if len({wrappers[s] for s in varied}) < 2 or not set.intersection(
        *map(inside.__getitem__, varied)
    ):
        return taken
    return {
        path: (split, rest[len(wrappers[split]) :] if split in varied else rest[-1:])
        for path, (split, rest) in taken.items()
    }


def shared_start(paths: list[Folders]) -> Folders:
    levels = itertools.takewhile(lambda names: len(set(names)) == 1, zip(*paths, strict=False))
    return tuple(names[0] for names in levels)


def _are_splits(paths: Collection[Folders], places: dict[Folders, int], kinds: set[str]) -> bool:
    """`test` beside `control` is a class, and so is `train` beside `car`."""
    if len(kinds) != 1:
        return bool(kinds)
    others = [path for path in paths if path not in places]
    inside = {name for path, at in places.items() for name in path[at + 1 :]}
    if kinds != {"train"}:  # a test folder beside the classes, with or without them inside
        [(first, at), *_] = places.items()
        beside = {path[at] for path in others if len(path) > at and path[:at] == first[:at]}
        alone = len({path[: at + 1] for path in places}) == 1 and not beside_split(first[at])
        return alone and len(beside) > 1 and (kinds == {"test"} or bool(inside & beside))
    if len({path[:at] for path, at in places.items()}) > 1 or not others:
        return not any(beside_split(path[at]) for path, at in places.items()) or not others
    depth = max(places.values())
    return len(inside) > 1 and all(len(p) <= depth + 1 or inside & set(p) for p in others)

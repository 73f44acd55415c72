"""This module takes splits from the folders in a path."""

from __future__ import annotations

import itertools
from collections import defaultdict
from collections.abc import Collection

from ctbade_tune.vision.data.reading.names import beside_split, splits_of

Folders = tuple[str, ...]


def take_splits(paths: Collection[Folders]) -> dict[Folders, tuple[str, Folders]]:
    """Return, for each path that has a split's folder, the split and the path without it."""
    splits = splits_of({name for path in paths for name in path})
    places = {}
    for path in paths:
        if levels := [index for index, name in enumerate(path) if name in splits]:
            places[path] = min(levels, key=lambda index: bool(beside_split(path[index])))
    if not _are_splits(paths, places, {splits[path[index]] for path, index in places.items()}):
        return {}
    # In train_covid beside train_normal, the rest of the name is a level of its own.
    rests = defaultdict(set)
    for path, index in places.items():
        rests[path[:index], splits[path[index]]].add(beside_split(path[index]))
    telling = {
        parent for (parent, split), names in rests.items() if split == "train" and len(names) > 1
    }
    telling -= {parent for (parent, _), names in rests.items() if "" in names}
    taken = {}
    for path, index in places.items():
        rest = [beside_split(path[index])] if path[:index] in telling else []
        below = path[index + 1 :]
        below = below[1:] if below[:1] == path[index : index + 1] and len(below) > 1 else below
        taken[path] = splits[path[index]], (*path[:index], *filter(None, rest), *below)
    return _aligned(taken)


def _aligned(taken: dict[Folders, tuple[str, Folders]]) -> dict[Folders, tuple[str, Folders]]:
    """Return the paths without the wrapper folders that only some splits have.

    An example is `images` in train/images/CLASS beside test/CLASS.
    """
    rests = defaultdict(list)
    for split, rest in taken.values():
        rests[split].append(rest)
    wrappers = {split: shared_start(own) for split, own in rests.items()}
    inside = {
        split: {rest[len(wrapper)] for rest in rests[split] if rest != wrapper}
        for split, wrapper in wrappers.items()
    }
    varied = [split for split, names in inside.items() if len(names) > 1]
    if len({wrappers[split] for split in varied}) < 2 or not set.intersection(
        *map(inside.__getitem__, varied)
    ):
        return taken
    return {
        path: (split, rest[len(wrappers[split]) :] if split in varied else rest[-1:])
        for path, (split, rest) in taken.items()
    }


def shared_start(paths: list[Folders]) -> Folders:
    """Return the leading folders that all the paths share."""
    levels = itertools.takewhile(lambda names: len(set(names)) == 1, zip(*paths, strict=False))
    return tuple(names[0] for names in levels)


def _are_splits(paths: Collection[Folders], places: dict[Folders, int], kinds: set[str]) -> bool:
    """Return whether the folders that are named like splits really are splits.

    `test` beside `control` is a class, and so is `train` beside `car`.
    """
    if len(kinds) != 1:
        return bool(kinds)
    others = [path for path in paths if path not in places]
    inside = {name for path, index in places.items() for name in path[index + 1 :]}
    if kinds != {"train"}:  # a test folder beside the classes, with or without them inside
        [(first, index), *_] = places.items()
        beside = {
            path[index] for path in others if len(path) > index and path[:index] == first[:index]
        }
        alone = len({path[: index + 1] for path in places}) == 1 and not beside_split(first[index])
        return alone and len(beside) > 1 and (kinds == {"test"} or bool(inside & beside))
    if len({path[:index] for path, index in places.items()}) > 1 or not others:
        return not any(beside_split(path[index]) for path, index in places.items()) or not others
    depth = max(places.values())
    return len(inside) > 1 and all(len(path) <= depth + 1 or inside & set(path) for path in others)

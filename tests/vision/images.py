"""Small image sets to write, and what tests ask of a set."""

import ast
import re
import shlex
from collections import Counter

import numpy as np
import pytest
from PIL import Image
from scipy.ndimage import gaussian_filter

from ctbade_tune.vision import load_images


def texture(seed, size=32):
    """A smooth random picture that spans 0 to 255 and is like no other seed's."""
    field = gaussian_filter(np.random.default_rng(seed).random((size, size)), size / 24)
    return np.rint(255 * (field - field.min()) / np.ptp(field)).astype(np.uint8)


def save(path, pixels, **options):
    path.parent.mkdir(parents=True, exist_ok=True)
    Image.fromarray(pixels).save(path, **{"format": "PNG", **options})
    return path


def write_classes(root, counts):
    """Classes that a small CNN tells apart at once: each has stripes of its own direction."""
    rows, columns = np.mgrid[:32, :32]
    for kind, (name, count) in enumerate(counts.items()):
        stripes = ([rows, columns, rows + columns][kind] // 2 % 2) * 60
        for index in range(count):
            pixels = texture(1000 * kind + index) * 0.75 + stripes
            save(root / name / f"{index}.png", pixels.astype(np.uint8))
    return root


def counts(data):
    return dict(Counter(data.classes[label] for label in data.labels))


def patients(data):
    return len(set(data.patients) - {""})


def sides(data):
    return dict(Counter(data.splits))


def refusal(source, **options):
    with pytest.raises(ValueError) as caught:
        load_images(source, 16, **options)
    return str(caught.value)


def cures(message, option):
    """The values that a message spells out for a keyword."""
    found = (keywords_of(cure)[1] for cure in printed_cures(message))
    return [keywords[option] for keywords in found if option in keywords]


def printed_cures(message):
    """The cures that a message spells out in full. Each ends its line, or a choice within it."""
    start = r"(?:^  |[Gg]ive |with )((?:the source |--[a-z]|[a-z_]+=[^ .,;]).*?)(?:  # .*|(?<!\.))$"
    parts = (part for line in message.splitlines() for part in line.split("; for "))
    return [found[1] for part in parts if (found := re.search(start, part))]


def keywords_of(cure):
    """The source, if it changes, and the keywords of a cure in the API's form."""
    text = re.sub(r"^the source ('.*?')( with )?", r"\1, ", cure)
    call = ast.parse(f"f({text})", mode="eval").body
    source = ast.literal_eval(call.args[0]) if call.args else None
    return source, {own.arg: ast.literal_eval(own.value) for own in call.keywords}


def words_of(cure):
    """The source, if it changes, and the flags of a cure in the command's form."""
    words = shlex.split(cure)
    return (words[2], words[4:]) if words[:2] == ["the", "source"] else (None, words)

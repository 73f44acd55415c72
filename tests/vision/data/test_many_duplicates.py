"""Near copies in a set whose fine details do not all stay in memory."""

import io
from unittest.mock import Mock

import numpy as np
import pytest

from ctbade_tune.vision import ImageSet, draw_phantoms
from ctbade_tune.vision.data import duplicates


@pytest.fixture
def data():
    drawn = draw_phantoms(60, 64)
    images = np.concatenate([drawn.images, drawn.images[:20] // 2 + 9])
    return ImageSet.from_arrays(images, np.arange(80) % 2)


def test_each_detail_is_computed_once_and_the_pairs_are_the_same(data, monkeypatch):
    expected = duplicates.find_duplicates(data)
    assert {(at, at + 60, False) for at in range(20)} <= set(expected)
    monkeypatch.setattr(duplicates, "_DETAILS_IN_MEMORY", 2)
    monkeypatch.setattr(duplicates, "fine_detail", counted := Mock(wraps=duplicates.fine_detail))
    assert duplicates.find_duplicates(data) == expected and counted.call_count <= len(data)


def test_a_full_disk_only_costs_time(data, monkeypatch):
    class Full(io.BytesIO):
        def write(self, content):
            if self.tell():
                raise OSError("No space left on device")
            return super().write(content[:100])

    expected = duplicates.find_duplicates(data)
    monkeypatch.setattr(duplicates, "_DETAILS_IN_MEMORY", 2)
    monkeypatch.setattr(duplicates.tempfile, "TemporaryFile", lambda buffering: Full())
    assert duplicates.find_duplicates(data) == expected

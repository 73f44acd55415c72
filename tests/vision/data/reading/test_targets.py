"""Findings, grades and values, as label files and arrays give them."""

from pathlib import Path

import numpy as np
import pytest

from ctbade_tune.vision import ImageSet, audit_images, load_images
from tests.vision.data.reading.misreads import _png, _text
from tests.vision.data.reading.test_cures import by_flags, said
from tests.vision.images import printed_cures, refusal, texture


def table(header, *rows):
    for number in range(len(rows)):
        _png(Path(f"set/{number}.png"))
    lines = [f"{number}.png,{row}" for number, row in enumerate(rows)]
    return _text(Path("set/labels.csv"), [f"path,{header}", *lines])


def answers(data):
    return data.labelling.answers(data.labels)


@pytest.mark.parametrize(
    "both", ["Mass|Fluid", "Fluid; Mass", '"Mass, Fluid"', "\"['Mass', 'Fluid']\""]
)
@pytest.mark.parametrize("none", ["No Finding", "", "[]"])
def test_lists_of_findings(both, none):
    data = load_images(table("findings", both, "Mass", none, "Fluid"), 16, target="findings")
    assert answers(data) == [["Fluid", "Mass"], ["Mass"], [], ["Fluid"]]


FLAGS = "age,Mass,Fluid", "50,1,0", "61,-1.0,1", "72,0,", "33,0.0,1.0"


@pytest.mark.parametrize("columns", ["", "--column label=Mass --column label=Fluid"])
def test_columns_of_flags_with_unknown_cells(columns):
    data = by_flags(table(*FLAGS), f"--target findings {columns}")
    assert data.classes == ["Mass", "Fluid"] and "Mass (1, and 1 unknown)" in data.summary()
    assert data.labels.tolist() == [[1, 0], [-1, 1], [0, -1], [0, 1]]


@pytest.mark.parametrize("cell", ["#DIV/0!", "(1)", "2"])
def test_an_odd_cell_is_refused_and_does_not_drop_its_finding(cell):
    labels = table(*FLAGS, f"40,{cell},1", f"41,{cell},0")
    assert "line 6" in (message := refusal(labels, target="findings")) and cell in message
    assert "merge={'Mass': ''}" in message
    assert load_images(labels, 16, target="findings", merge={"Mass": ""}).classes == ["Fluid"]


def test_several_label_columns_without_the_target_draw_a_warning(capsys):
    data = by_flags(table("a,b", "0,1", "1,0"), "--column label=a --column label=b")
    assert answers(data) == ["1", "0"] and "--target findings" in capsys.readouterr().err


def test_a_merge_says_what_the_unknown_cells_are():
    data = by_flags(table(*FLAGS), "--target findings --merge -1=1 --merge =0")
    assert data.labels.tolist() == [[1, 0], [1, 1], [0, 0], [0, 1]]


@pytest.mark.parametrize(
    ("labels", "order"),
    [
        (["10", "2", "0", "2"], ["0", "2", "10"]),
        (["KL-2", "KL-0", "KL-1", "KL-0"], ["KL-0", "KL-1", "KL-2"]),
    ],
)
def test_grades_are_ordered_by_their_numbers(labels, order):
    data = load_images(table("label", *labels), 16, target="grade")
    assert data.classes == order and answers(data) == labels


def test_grades_with_no_known_order_are_refused_with_a_cure_that_works():
    source = table("label", "mild", "severe", "absent", "mild")
    message = refusal(source, target="grade")
    assert "no known order" in message and "line 2" in message
    flags = printed_cures(said(source, target="grade").replace("right: ", "give "))[0]
    assert by_flags(source, f"--target grade {flags}").classes == ["0 absent", "1 mild", "2 severe"]


@pytest.mark.parametrize(
    ("labels", "values"),
    [
        (["1.5", "-2", "3e2", "7"], [1.5, -2, 300, 7]),
        (['"1,5"', "2", '"0,25"', "7"], [1.5, 2, 0.25, 7]),
    ],
)
def test_values(labels, values):
    assert answers(load_images(table("label", *labels), 16, target="value")) == values


@pytest.mark.parametrize("bad", ["058Y", ">90", "inf", '"1,234"'])
def test_text_among_the_values_is_refused_by_its_row(bad):
    message = refusal(table("label", "1.5", "2", bad, "4"), target="value")
    assert "2.png" in message and "line 4" in message and "merge=" in message


@pytest.mark.parametrize(
    ("target", "labels", "other"),
    [
        ("class", ["A|B", "A", "B"], "findings"),
        ("class", ["-1", "0", "1"], "findings"),
        ("class", list(map(str, range(19))), "grade"),
        ("class", [f"{n / 3:.2f}" for n in range(30)], "value"),
        ("findings", ["A", "B", "C"], "class"),
        ("value", ["0", "1", "2"] * 4, "grade"),
    ],
)
def test_the_summary_names_another_target_and_keeps_this_one(target, labels, other):
    data = load_images(table("label", *labels), 16, target=target)
    assert data.target == target and f"target={other!r}" in data.summary()


def test_arrays_of_flags_and_a_finding_that_a_split_lacks():
    flags = np.column_stack([np.arange(40) % 2, np.arange(40) < 3])
    images, splits = [texture(n) for n in range(40)], ["train"] * 30 + ["test"] * 10
    data = ImageSet.from_arrays(images, flags, splits=splits, target="findings")
    assert (data.labels == flags).all()
    assert "test split has no positive case, or no negative one, of '1'" in str(audit_images(data))

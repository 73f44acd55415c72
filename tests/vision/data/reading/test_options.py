"""The general options: `join`, `as_split`, `from_path` and `dicom_key`; and quotes left open."""

import json
from pathlib import Path

import pytest

from ctbade_tune import Float, History, tune
from ctbade_tune.cli import main
from ctbade_tune.vision import load_images
from tests.vision.data.reading import unused
from tests.vision.data.reading.misreads import _png, _text
from tests.vision.data.reading.test_stock import (
    OFFICIAL,
    beside,
    flat,
    foldered,
    label,
    lists,
    person,
    side,
)
from tests.vision.images import counts, patients, refusal, sides

HERE = Path("set")
BOTH = {"benign": 24, "malignant": 24}


def unlabelled():
    foldered(lambda n: f"im{n:03}.png")
    return beside(
        HERE / "images.csv", "images.csv", "file,visit", lambda n: f"im{n:03}.png,{900100 + n}"
    )


def visits(rows=range(48), key="visit"):
    def row(n):
        return f"{900100 + n}.0,{label(n)},{person(n)},{side(n)},{'MF'[n // 24]}"

    return beside(HERE / "visits.csv", "visits.csv", f"{key},label,patient,split,sex", row, rows)


@pytest.mark.parametrize(
    "join", ["visits.csv", "set/visits.csv", ["v*.csv"], {"visits.csv": "Visit"}]
)
def test_a_joined_table_gives_all_that_the_source_lacks(join):
    visits(reversed(range(48)))
    data = load_images(unlabelled(), 16, join=join)
    assert (data.labels.tolist(), patients(data), sides(data)) == (
        [n // 2 % 2 for n in range(48)],
        24,
        OFFICIAL,
    )
    assert data.column("sex") == [*"M" * 24, *"F" * 24] and not data.account.doubts
    assert (
        "the column 'label' of visits.csv" in data.summary()
        and "left out: nothing" in data.summary()
    )


def test_the_command_joins_on_keys_of_two_names_and_filters_by_a_joined_column(capsys):
    visits(key="exam")
    assert (
        main(["audit", str(unlabelled()), "--join", "visits.csv:visit=exam", "--where", "sex=F"])
        == 0
    )
    assert "benign (12), malignant (12)" in capsys.readouterr().out


def test_small_ids_are_matched_to_a_column_of_their_name_and_not_to_numbered_files():
    source = flat(lambda n: f"{n}.png", patient_id=lambda n: n // 2)
    beside(None, "p.csv", "patient_id,split", lambda n: f"{n},{side(2 * n)}", range(24))
    data = load_images(source, 16, join="p.csv")
    assert sides(data) == OFFICIAL and "matched to the source's 'patient_id'" in data.summary()


def test_images_without_a_joined_row_are_named():
    visits(range(46))
    source = unlabelled()
    assert "im046.png: has no label" in refusal(source, join="visits.csv")
    data = load_images(source, 16, join="visits.csv", skip_unreadable=True)
    assert (
        len(data) == 46 and "2 images, such as set/im046.png, have no row" in data.account.doubts[0]
    )


def test_findings_from_joined_columns_of_flags():
    beside(None, "f.csv", "visit,mass,nodule", lambda n: f"{900100 + n},{n % 2},{int(n < 12)}")
    data = load_images(unlabelled(), 16, join="f.csv", target="findings")
    assert data.classes == ["mass", "nodule"] and data.labels.sum(axis=0).tolist() == [24, 12]


def test_a_list_for_each_class():
    source = foldered(lambda n: f"im{n:03}.png")
    for name in BOTH:
        beside(
            source,
            f"{name}.txt",
            "",
            "im{:03}.png".format,
            [n for n in range(48) if label(n) == name],
        )
    assert counts(load_images(source, 16, join="*.txt")) == BOTH


def test_an_image_in_two_lists_is_refused():
    source = beside(
        lists(foldered(), "{}.txt"), "test_more.txt", "", lambda n: f"im{n:03}.png", [0, 40]
    )
    assert "im000.png the values 'test|train'" in refusal(source, join="*.txt")


def test_roles_and_a_column_from_the_path():
    source = foldered(lambda n: f"{'NS'[n % 2]}/{person(n)}_{label(n)}_{side(n, 'abc')}{n}.png")
    from_path = {"label": "_([a-z]{4,})_", "patient": r"K\d+", "split": r"_(.)\d", "site": "^."}
    data = load_images(
        source, 16, from_path=from_path, as_split={"a": "train", "b": "val", "*": "test"}
    )
    assert (counts(data), patients(data), sides(data)) == (BOTH, 24, OFFICIAL)
    assert "sites: 2" in data.summary()
    assert (
        len(
            load_images(
                source,
                16,
                from_path={"label": from_path["label"], "wing": "^."},
                where={"wing": "N"},
            )
        )
        == 24
    )


def test_a_blank_meaning_leaves_the_split_to_be_drawn():
    data = load_images(flat(split=lambda n: side(n, "012")), 16, as_split={"2": "test", "*": ""})
    assert sides(data) == {"": 36, "test": 12}


def test_as_split_is_refused_whatever_the_lists_of_the_splits_are_called():
    source = lists(flat(), "{}_template.txt")
    assert sides(load_images(source, 16)) == OFFICIAL
    assert "no such column was found" in refusal(source, as_split={"val": "test"})


def test_a_joined_split_takes_the_place_of_a_blank_column():
    source = flat(split=lambda n: "")
    beside(source, "parts.csv", "file,subset", lambda n: f"im{n:03}.png,{side(n)}")
    assert sides(load_images(source, 16, join="parts.csv")) == OFFICIAL


@pytest.mark.parametrize("columns", [{}, {"path": "im{number}.png"}, {"path": "stem"}])
def test_images_that_where_drops_draw_no_warning(columns, caplog):
    source = flat(number="{:03}".format, stem="im{:03}".format, view=lambda n: "PL"[n // 32])
    (HERE / "im047.png").unlink()
    summary = load_images(source, 16, columns=columns, where={"view": "P"}).summary()
    assert "16 rows that where= does not keep; 15 images of those rows" in summary
    assert "no row names" not in summary + caplog.text


def test_a_row_whose_dicom_key_no_file_has_is_named():
    source, _ = unused.uids_only_in_headers(HERE)
    source.write_text(source.read_text() + "2.25.1,Typical\n")
    assert "line 14" in refusal(source, dicom_key="StudyInstanceUID")


def test_a_json_list_of_test_images_without_labels():
    source, _ = unused.json_with_a_list_for_each_split(HERE)
    whole = json.loads(source.read_text())
    whole["test"] = [row["image"] for row in whole["validation"][4:]]
    source.write_text(json.dumps(whole | {"validation": whole["validation"][:4]}))
    assert "4 of 24 files" in refusal(source)
    assert sides(load_images(source, 16, skip_unreadable=True)) == {"train": 16, "val": 4}


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"join": "none.csv"}, "there is no file 'none.csv'"),
        ({"join": "empty.csv"}, "has no rows"),
        ({"join": 3}, "give a table's file"),
        ({"join": {"visits.csv": "nope"}}, "has no column 'nope'"),
        ({"join": {"visits.csv": "nope=visit"}}, "the source has no column 'nope'"),
        ({"join": {"visits.csv": "file=visit"}}, "no row of visits.csv matches"),
        ({"join": "visits.csv"}, "give the key"),
        ({"join": "{stem}.json"}, "no image has a JSON file"),
        ({"as_split": {"1": "exam"}}, "must give train, val or test"),
        ({"as_split": {"1": "test"}}, "no such column was found"),
        ({"as_split": {"7": "test"}, "columns": {"split": "code"}}, "has no split '7'"),
        ({"as_split": {"1": "test"}, "columns": {"split": "code"}}, "split '0' is not train"),
        ({"as_split": "test"}, "must be a dict"),
        ({"from_path": {"label": "("}}, "must be a regular expression"),
        ({"from_path": {"lable": "x"}}, "names no role"),
        ({"from_path": {"patient": "zzz"}}, "finds nothing"),
        ({"from_path": {"patient": "x"}, "patient": "y"}, "both give the patient"),
        ({"from_path": {"code": "im"}}, "a column 'code' already"),
        ({"dicom_key": "StudyUID"}, "names no DICOM attribute"),
        ({"from_path": {"label": "im"}, "rules": 1}, "rules=1 knows no"),
    ],
)
def test_a_wrong_option_is_refused_with_its_cause(options, words):
    visits(), _text(HERE / "empty.csv", ["visit,label"])
    assert words in refusal(flat(code=lambda n: n % 2), **options)


def notes(cells, delimiter=","):
    for n in range(8):
        _png(HERE / f"x{n}.png")
    rows = [
        ["file", "label", "note"],
        *([f"x{n}.png", "ab"[n % 2], cells.get(n, "fine")] for n in range(8)),
    ]
    return _text(HERE / "t.csv", map(delimiter.join, rows))


@pytest.mark.parametrize("delimiter", ",;\t")
@pytest.mark.parametrize("later", [{}, {5: '"quoted"'}, {5: 'a 5"'}])
def test_a_quote_left_open_is_refused_by_its_line(later, delimiter):
    assert "line 4: a quote is not closed" in refusal(notes({2: '"open'} | later, delimiter))


@pytest.mark.parametrize(
    "cell", ['"two\nlines"', '"one, two\nthree, four, five\n"', 'a 5" mass', '"a;""b"']
)
def test_other_quotes_are_read(cell):
    assert len(load_images(notes({2: cell}), 16)) == 8


def test_a_quote_left_open_in_a_history_is_refused():
    table = _text(
        Path("old.csv"), ["x,loss,note", "0.1,1,ok", '0.2,2,"lucky', "0.3,3,ok", "0.4,4,ok"]
    )
    with pytest.raises(ValueError, match="line 3: a quote is not closed"):
        tune(
            lambda p: p["x"],
            {"x": Float(0, 1)},
            n_trials=1,
            learn_from=History(table, "loss"),
            tracking=False,
        )

"""The reader names what it left unused, with cures that work when they are typed back."""

import json
import random
import shutil
from contextlib import nullcontext
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from ctbade_tune.cli import make_parser
from ctbade_tune.cli.reading import reading_keywords
from ctbade_tune.typed import as_flags
from ctbade_tune.typed import words_of as flag_words
from ctbade_tune.vision import load_images
from ctbade_tune.vision.data.reading.assembling import assembly
from ctbade_tune.vision.data.reading.finding.tables import table as tables
from ctbade_tune.vision.data.reading.trying import Trier
from tests.vision.data.reading import unused
from tests.vision.data.reading.misreads import _dicom, _head, _png, _text
from tests.vision.images import (
    counts,
    keywords_of,
    patients,
    printed_cures,
    refusal,
    sides,
    words_of,
)

HERE = Path("set")
OFFICIAL = {"train": 24, "val": 12, "test": 12}
THREE = dict.fromkeys(["Atypical Appearance", "Negative for Pneumonia", "Typical Appearance"], 6)


def cured(source, options, as_command):
    """Type back the last cure of each message in turn, and return the set and the messages."""
    words, messages = [word for pair in options.items() for word in flag_words(*pair)], []
    if "size" in options:
        words = []
    for _ in range(4):
        if as_command:
            options = reading_keywords(make_parser().parse_args(["audit", str(source), *words]))
        try:
            with as_flags() if as_command else nullcontext():
                data = load_images(source, **{"size": 16} | options)
            if not (said := data.account.doubts):
                return data, messages
        except ValueError as error:
            said = [str(error)]
        messages.append(said[0])
        assert (
            len(said[0]) < 1000
            and ("--" in said[0]) <= as_command
            and ("={" in said[0]) <= (not as_command)
        )
        if not (offered := printed_cures(said[0])):
            return data, messages
        other, more = (words_of if as_command else keywords_of)(offered[-1])
        source = other or source
        words, options = (words + more, options) if as_command else (words, options | more)
    raise AssertionError(messages)


def facts(data):
    return {"classes": counts(data), "patients": patients(data), "splits": sides(data)}


def from_table(build, name):
    return lambda folder: (build(folder) and folder / name, {})


def without_template(folder):
    return unused.splits_in_a_second_table(folder)[0], {"columns": {"label": "Edema"}}


def zipped(build):
    return lambda folder: (shutil.make_archive("set", "zip", build(folder)[0]), {})


PARTS = {"classes": {"covid": 24, "normal": 24}, "splits": OFFICIAL, "patients": 24}
SEVERITY = {"classes": {"mild": 12, "severe": 12}}
# Each miniature has what its first message must name, if it draws one, and its right reading.
MINIATURES = [
    (unused.counter_taken_for_file, None, {"classes": {"Effusion": 15, "Normal": 15}}),
    (unused.polarity_and_depth_in_sidecars, "MONOCHROME1", {"classes": {"covid": 2, "normal": 2}}),
    (unused.hospitals_taken_for_classes, "clinical.csv", SEVERITY),
    (zipped(unused.hospitals_taken_for_classes), "clinical.csv", SEVERITY),
    (
        unused.extra_sets_taken_for_classes,
        "'health', 'sick', 'tb'",
        {"classes": {"health": 12, "sick": 12, "tb": 12}, "splits": {"train": 24, "val": 12}},
    ),
    (unused.patients_and_splits_as_indexes, "Patient_index", {"patients": 24, "splits": OFFICIAL}),
    (unused.splits_in_a_second_table, "cxr-split.csv", {"patients": 12, "splits": OFFICIAL}),
    (without_template, "", {"patients": 12, "splits": OFFICIAL}),
    (unused.split_lists_with_more_fields, "val_CT-2A.txt", {"splits": OFFICIAL}),
    (unused.split_as_a_flag, "ConsensusTestset", {"splits": {"train": 36, "test": 12}}),
    (unused.split_column_without_train, "Set Id", {"splits": {"train": 24, "test": 24}}),
    (
        unused.radiographs_mixed_with_ct,
        "'modality'",
        {"classes": {"COVID-19": 12, "No Finding": 12}},
    ),
    (unused.unlabelled_folder_taken_for_class, None, {"classes": {"effusion": 10, "normal": 10}}),
    (unused.parts_of_classes_and_joined_names, "train1.csv", PARTS),
    (from_table(unused.parts_of_classes_and_joined_names, "CSV/train1.csv"), None, PARTS),
    (unused.scans_counted_anew_in_each_split, None, {"patients": 20}),
    (unused.one_hot_with_an_empty_row, None, {"classes": {"BCC": 8, "MEL": 8, "NV": 7}}),
    (unused.labels_as_written_lists, "lists", {"classes": {"effusion": 120, "other": 120}}),
    (unused.labels_by_study_in_a_second_table, "train_study_level.csv", {"classes": THREE}),
    (
        from_table(unused.labels_by_study_in_a_second_table, "train_study_level.csv"),
        "train_image_level.csv",
        {"classes": THREE},
    ),
    (
        unused.participants_with_two_visits,
        None,
        {"classes": {"control": 12, "patient": 12}, "patients": 12},
    ),
    (unused.uids_only_in_headers, "headers", {"classes": {"Negative": 6, "Typical": 6}}),
    (unused.json_with_a_list_for_each_split, None, {"splits": {"train": 16, "val": 8}}),
    (unused.json_of_images_and_annotations, None, {"classes": {"mass": 6, "nodule": 6}}),
]


def check(source, options, named, right, as_command):
    data, messages = cured(source, options, as_command)
    assert not messages if named is None else named in messages[0], messages
    assert {key: facts(data)[key] for key in right} == right, messages


@pytest.mark.parametrize("as_command", [False, True])
@pytest.mark.parametrize(("build", "named", "right"), MINIATURES)
def test_a_miniature_is_read_rightly_once_its_cures_are_typed(build, named, right, as_command):
    check(*build(HERE), named, right, as_command)


def test_the_two_that_are_refused():
    assert "is XML, which is not read" in refusal(unused.tags_in_xml(HERE)[0])
    assert "line 9" in refusal(unused.one_hot_with_an_empty_row(Path("other"))[0])


def test_patients_that_the_splits_really_share_stay_one():
    for n in range(48):
        _png(
            HERE
            / ("train", "train", "test")[n % 3]
            / "ab"[n // 24]
            / f"patient{n // 6 % 4}"
            / f"{n}.png"
        )
    assert patients(load_images(HERE, 16)) == 8


def label(n):
    return ("benign", "malignant")[n // 2 % 2]


def side(n, names=("train", "val", "test")):
    return names[(n >= 24) + (n >= 36)]


def flat(place=lambda n: f"im{n:03}.png", **columns):
    """Write 48 images, two for each patient, and a label file with these further columns."""
    lines = [",".join(["file", "label", *columns])]
    for n in range(48):
        _png(HERE / place(n))
        lines.append(",".join([place(n), label(n), *(str(cell(n)) for cell in columns.values())]))
    return _text(HERE / "labels.csv", lines)


def foldered(place=lambda n: f"{label(n)}/im{n:03}.png"):
    for n in range(48):
        _png(HERE / place(n))
    return HERE


def beside(source, name, header, row, rows=range(48)):
    _text(HERE / name, [*filter(None, [header]), *map(row, rows)])
    return source


def lists(source, form, row=lambda n: f"im{n:03}.png"):
    for split in OFFICIAL:
        beside(source, form.format(split), "", row, [n for n in range(48) if side(n) == split])
    return source


def folds(source):
    for fold in range(4):
        beside(
            source, f"fold{fold}.txt", "", "im{:03}.png".format, range(12 * fold, 12 * fold + 12)
        )
    return source


def sidecars(source, record):
    for path in HERE.rglob("*.png"):
        _text(path.with_suffix(".json"), [json.dumps(record(int(path.stem[2:])))])
    return source


def person(n):
    return f"K{7000 + 13 * (n // 2)}"


PEOPLE, SPLIT = {"patients": 24}, {"splits": OFFICIAL}
LABELS, HALF = (
    {"classes": {"benign": 24, "malignant": 24}},
    {"classes": {"benign": 18, "malignant": 18}},
)
TEST = {"splits": {"train": 36, "test": 12}}
OTHERS = {
    "ids under an unknown name": (lambda: flat(nhs=person), "'nhs'", PEOPLE),
    "small ids that are sorted and keep a label": (
        lambda: flat(who=lambda n: n // 2),
        "'who'",
        PEOPLE,
    ),
    "patients in a second table": (
        lambda: beside(
            foldered(), "meta/info.csv", "image,donor", lambda n: f"im{n:03},{person(n)}"
        ),
        "'donor' of info.csv",
        PEOPLE,
    ),
    "patients around studies": (
        lambda: beside(
            flat(study_id=lambda n: 500100 + n),
            "studies.csv",
            "study_id,mrn",
            lambda n: f"{500100 + n},{person(n)}",
        ),
        "'mrn' of studies.csv",
        PEOPLE,
    ),
    "patients in sidecars": (
        lambda: sidecars(foldered(), lambda n: {"meta": {"PatientID": person(n)}}),
        "PatientID",
        PEOPLE,
    ),
    "hashes in a shuffled table": (
        lambda: flat(key=lambda n: f"a{n % 24 * 7919:x}9z"),
        "'key'",
        PEOPLE,
    ),
    "lists of folds": (
        lambda: folds(foldered()),
        "fold3.txt",
        TEST,
    ),
    "a fold to test on": (lambda: flat(test_fold=lambda n: n // 12), "'test_fold'", TEST),
    "sequences in the names": (
        lambda: foldered(lambda n: f"{label(n)}/im{n:03}_{'flair' if n >= 36 else 'T1w'}.png"),
        "FLAIR: 25%",
        HALF,
    ),
    "short names of splits": (
        lambda: flat(part=lambda n: side(n, ("tr", "va", "te"))),
        "'part'",
        SPLIT,
    ),
    "codes in a split column": (
        lambda: flat(partition=lambda n: side(n, "012")),
        "'partition'",
        SPLIT,
    ),
    "folds": (lambda: flat(fold=lambda n: n // 12), "'fold'", TEST),
    "a mark among blanks": (lambda: flat(note=lambda n: "holdout" * (n >= 36)), "'note'", TEST),
    "a flag for training": (lambda: flat(in_training=lambda n: n < 36), "'in_training'", TEST),
    "lists beside class folders": (
        lambda: lists(foldered(), "ImageSets/{}.txt"),
        "train.txt",
        SPLIT,
    ),
    "lists of paths from another machine": (
        lambda: lists(foldered(), "{}_files.csv", lambda n: f"D:\\set\\{label(n)}\\im{n:03}.png"),
        "test_files.csv",
        SPLIT,
    ),
    "lists of names that end alike": (
        lambda: lists(
            foldered(lambda n: f"{label(n)}/im{n}_orig.png"), "{}.txt", "im{}_orig".format
        ),
        "val.txt",
        SPLIT,
    ),
    "lists of patients": (
        lambda: lists(flat(patient=person), "{}_ids.txt", person),
        "val_ids.txt",
        SPLIT,
    ),
    "a JSON list for each split": (
        lambda: beside(
            foldered(),
            "splits.json",
            "",
            lambda _: json.dumps(
                {s: [f"im{n:03}" for n in range(48) if side(n) == s] for s in OFFICIAL}
            ),
            [0],
        ),
        "splits.json",
        SPLIT,
    ),
    "a table above the source": (
        lambda: beside(
            foldered(lambda n: f"x/{label(n)}/im{n:03}.png") / "x",
            "t.csv",
            "name,use",
            lambda n: f"im{n:03}.png,{side(n)}",
        ),
        "t.csv",
        SPLIT,
    ),
    "splits by the patients' folders": (
        lambda: beside(
            foldered(lambda n: f"{label(n)}/{person(n)}/{n % 2}.png"),
            "t.csv",
            "case,set",
            lambda n: f"{person(n)},{side(n)}",
            range(0, 48, 2),
        ),
        "'set' of t.csv",
        SPLIT,
    ),
    "a validation list within a training folder": (
        lambda: beside(
            foldered(lambda n: f"{side(n, ('train', 'train', 'test'))}/{label(n)}/im{n:03}.png"),
            "val.txt",
            "",
            lambda n: f"im{n:03}.png",
            range(24, 36),
        ),
        "val.txt",
        SPLIT,
    ),
    "hospitals, and labels under an unusual name": (
        lambda: beside(
            foldered(lambda n: f"{'NSW'[n % 3]}ton/im{n:03}.png"),
            "t.csv",
            "image,age,biopsy",
            lambda n: f"im{n:03}.png,{40 + n},{label(n)}",
        ),
        "'biopsy'",
        LABELS,
    ),
    "classes in parts": (
        lambda: foldered(lambda n: f"{label(n)}_{1 + n // 24}/im{n:03}.png"),
        "numbered parts",
        LABELS,
    ),
    "folders that contradict the table": (
        lambda: flat(lambda n: f"{label(n + 2 * (n == 0))}/im{n:03}.png"),
        "gives 2% of the images another",
        {"classes": {"benign": 23, "malignant": 25}},
    ),
    "modalities under another name": (
        lambda: flat(exam=lambda n: "CT" if n >= 36 else "CXR"),
        "'exam'",
        HALF,
    ),
    "modalities in folders": (
        lambda: foldered(lambda n: f"{label(n)}/{'CT' if n >= 36 else 'X-ray'}/im{n:03}.png"),
        "",
        HALF,
    ),
}


@pytest.mark.parametrize("as_command", [False, True])
@pytest.mark.parametrize("case", OTHERS)
def test_other_layouts(case, as_command):
    build, named, right = OTHERS[case]
    check(build(), {}, named, right, as_command)


HARMLESS = {
    "age": lambda n: 30 + n // 2,
    "Patient Age": lambda n: f"0{30 + n // 2}Y",
    "sex": lambda n: "MF"[n // 4 % 2],
    "view": lambda n: ("PA", "AP")[n % 2],
    "Follow-up #": lambda n: n % 2,
    "instance": lambda n: n % 8,
    "acquired": lambda n: f"2020-03-{1 + n // 2:02}",
    "weight_kg": lambda n: 60 + n // 2,
    "hospital": lambda n: f"H{n // 8}",
    "country": lambda n: ("US", "PT")[n % 2],
    "modality": lambda n: ("CR", "DX")[n % 2],
    "pcr_test": lambda n: int(n >= 36),
    "is_valid": lambda n: int(n > 2),
    "quality": lambda n: ("normal", "poor")[n % 5 == 0],
    "smoker": lambda n: ("no", "yes")[n % 3 == 0],
    "subtype": lambda n: f"{label(n)} {'ab'[n // 24]}",
    "row": lambda n: n,
    "spacing": lambda n: 0.1 + n // 2 / 100,
    "width": lambda n: 2000 + n % 20,
    "exposure": lambda n: 100 + n * 7 % 19,
    "tumour": lambda n: f"T{1 + n % 2}",
    "kvp": lambda n: (80, 100, 120)[n % 3],
}


def harmless_table(name):
    header = ",".join(["image", *HARMLESS])
    return beside(
        None,
        name,
        header,
        lambda n: ",".join([f"im{n:03}.png", *(str(own(n)) for own in HARMLESS.values())]),
    )


QUIET = {
    "harmless columns": lambda: flat(**HARMLESS),
    "with patients and splits": lambda: flat(
        patient=person, split=side, fold=lambda n: n % 5, study=lambda n: 9000 + n, **HARMLESS
    ),
    "harmless columns beside class folders": lambda: (foldered(), harmless_table("notes.csv"))[0],
    "a table that agrees": lambda: (
        flat(lambda n: f"{side(n)}/{label(n)}/im{n:03}.png", split=side).parent
    ),
    "lists that agree": lambda: lists(flat(split=side), "{}.txt"),
    "a table of other images": lambda: beside(
        flat(), "old.csv", "file,patient,split", lambda n: f"z{n}.png,{person(n)},{side(n)}"
    ),
    "a counter that matches by chance": lambda: beside(
        foldered(lambda n: f"{label(n)}/{n}.png"),
        "log.csv",
        "epoch,phase",
        lambda n: f"{n},{side(n)}",
    ),
    "a list of other images with the same numbers": lambda: beside(
        flat(lambda n: f"train/im{n:03}.png"), "test.txt", "", "test/im{:03}.png".format, range(12)
    ),
    "our own outputs": lambda: beside(
        flat(),
        "run/predictions.csv",
        "path,patient,split,label,prediction",
        lambda n: f"im{n:03}.png,,{side(n)},{label(n)},{label(n + 1)}",
    ),
    "shards": lambda: flat(lambda n: f"images_{n // 6:03}/im{n:03}.png"),
    "harmless sidecars": lambda: sidecars(
        foldered(), lambda n: {"rows": 16, "Modality": "DX", "age": 30 + n // 2}
    ),
    "a damaged table": lambda: beside(flat(), "bad.json", "", lambda _: "{[", [0]),
}


@pytest.mark.parametrize("case", QUIET)
def test_a_clean_set_draws_no_warning(case):
    assert load_images(QUIET[case](), 16).account.doubts == []


@pytest.mark.parametrize("options", [{"patient": False}, {"columns": {"patient": ""}}])
def test_what_the_user_has_settled_is_not_judged(options):
    source = flat(donor=person, fold=lambda n: n // 12)
    assert load_images(source, 16, test_where={"fold": "0"}, **options).account.doubts == []


CELLS = [
    "",
    "0",
    "1",
    "2.5",
    "train",
    "test",
    "CT",
    "MRI",
    "normal",
    "a|b",
    "{x}",
    "[",
    "*",
    "=",
    "-1",
    "ü",
]
NAMES = [
    "",
    "id",
    "split",
    "fold",
    "patient",
    "label",
    "modality",
    "is_test",
    "{a}",
    "a=b",
    "a:b",
    "file",
]


@pytest.mark.parametrize("seed", range(40))
def test_whatever_lies_beside_changes_no_reading_and_each_cure_reads(seed):
    rng = random.Random(seed)

    def column():
        few, step = rng.sample(CELLS, rng.randint(1, 4)), rng.choice([1, 2, 12, 24])
        keys = [person, side, label, "im{:03}".format, "im{:03}.png".format, str]
        return rng.choice([*keys, *[lambda n: few[n // step % len(few)]] * 4])

    source = rng.choice([foldered, lambda: flat(a=column(), fold=column(), donor=column())])()
    options = {} if source.is_dir() else {"columns": {"label": "label"}}
    before = load_images(source, 8, **options)
    for name in rng.sample(
        ["a.csv", "train.txt", "test.txt", "x/val.csv", "fold1.txt", "b.tsv"], 3
    ):
        cells = [rng.choice([column(), "im{:03}".format])] + [
            column() for _ in range(rng.randrange(4))
        ]
        header = ",".join(rng.choices(NAMES, k=len(cells))) * (rng.random() < 0.8)
        rows = rng.choice([range(48), range(24), range(36, 48), [3], []])
        beside(None, name, header, lambda n, cells=cells: ",".join(own(n) for own in cells), rows)
    data = load_images(source, 8, **options)
    assert (data.labels.tolist(), data.patients) == (before.labels.tolist(), before.patients)
    for other, more in map(keywords_of, printed_cures("\n".join(data.account.doubts))):
        assert len(load_images(other or source, 8, **options | more).classes) > 1


def test_a_dataframe_is_judged_too():
    frame = pd.read_csv(flat(donor=person))
    [doubt] = load_images(frame, 16, image_root=HERE).account.doubts
    assert doubt.endswith("columns={'patient': 'donor'}")


def test_dicom_headers_of_two_modalities():
    for n in range(8):
        tags = {"Modality": "MR", "SOPClassUID": "1.2.840.10008.5.1.4.1.1.4"} if n > 5 else {}
        _dicom(HERE / "ab"[n % 2] / f"{n}.dcm", _head(n), 16, **tags)
    assert "mixes modalities (CT: 75%, MRI: 25%)" in " ".join(load_images(HERE, 16).account.doubts)


def test_a_cure_that_would_fail_is_not_printed():
    source = flat(exam=lambda n: "CT" if label(n) == "benign" else "X-ray")
    [doubt] = load_images(source, 16).account.doubts
    assert "mixes modalities" in doubt and not printed_cures(doubt)


def test_a_large_set_is_decoded_once_and_its_cures_are_tried_on_a_sample(monkeypatch):
    pixels = _png(HERE / "first.png") or (HERE / "first.png").read_bytes()
    count, decoded, tried = 6 * tables.TRIED_ROWS, [], []
    for n in range(count):
        (HERE / f"im{n}.png").write_bytes(pixels)
    beside(
        None,
        "t.csv",
        "file,label,donor",
        lambda n: f"im{n}.png,{label(n)},{person(n)}",
        range(count),
    )
    order = np.random.default_rng(0).permutation(count)
    beside(None, "s.csv", "id,part", lambda n: f"im{n},{'test' if n % 10 == 0 else 'train'}", order)
    decode, needs = assembly.decode_all, Trier._needs
    monkeypatch.setattr(
        assembly,
        "decode_all",
        lambda own, *a, **k: decoded.append(len(own)) or decode(own, *a, **k),
    )
    monkeypatch.setattr(
        Trier,
        "_needs",
        lambda self, index, call: tried.append(len(index.samples)) or needs(self, index, call),
    )
    doubts = load_images(HERE / "t.csv", 8).account.doubts
    assert [len(printed_cures(doubt)) for doubt in doubts] == [1, 1]
    assert decoded == [count] and len(tried) == 2 and max(tried) < count / 2

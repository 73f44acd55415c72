"""Miniatures of real data sets in which the evidence for the right reading is easily left unused.

Each function fills a folder and returns (source, keywords for load_images). Its docstring gives the
right reading. All pictures and ids are invented.
"""

import json
import zlib

import numpy as np

from tests.vision.data.reading.misreads import SIDE, _dicom, _head, _nifti, _noise, _png, _text


def _hash(*numbers):
    return f"{zlib.crc32(bytes(numbers)):08x}c0de"


def _side(n, val="val"):
    """Of 48 rows, 24 are to train, 12 to validate and 12 to test."""
    return "train" if n < 24 else val if n < 36 else "test"


def _fine(n, top):
    """A deep picture that is like no other, from 0 to `top`."""
    return np.kron(_noise(n), np.ones((SIDE // 16, SIDE // 16))) * top / 255


def counter_taken_for_file(folder):
    """`url` names each file, before a query; `image_id` counts rows, in another order. Right: 1.png
    to 15.png are Normal and the rest Effusion; or a refusal about `url`. Never `image_id` as the
    file, nor as the advised cure."""
    lines = ["image_id,url,label"]
    for row, n in enumerate(sorted(range(1, 31), key=str), 1):
        _png(folder / "images" / f"{n}.png")
        label = "Normal" if n <= 15 else "Effusion"
        lines.append(f"{row},https://store.invalid/chest/{n}.png?token={_hash(n)},{label}")
    return _text(folder / "export.csv", lines), {}


def polarity_and_depth_in_sidecars(folder):
    """16-bit PNG, each with its DICOM header in a JSON file of the same name. Half say MONOCHROME1,
    and half have 15 bits, not 12. Right: in all 16 the centre is near grey 191 and the corner near
    26; or a warning about what the JSON files say."""
    for n in range(16):
        bits, inverted, light = (12, 15)[n // 2 % 2], n >= 8, _fine(n, 1)
        light[SIDE // 2, SIDE // 2], light[0, 0] = 0.75, 0.1
        path = folder / ("covid", "normal")[n % 2] / f"sub-S{300 + n}_ses-E{n}_vp-pa_dx.png"
        _png(path, ((1 - light if inverted else light) * (2**bits - 1)).astype(np.uint16))
        header = {
            "00280004": {"vr": "CS", "Value": [f"MONOCHROME{2 - inverted}"]},
            "00280101": {"vr": "US", "Value": [bits]},
        }
        _text(path.with_suffix(".json"), [json.dumps(header)])
    return folder, {"size": SIDE}


def hospitals_taken_for_classes(folder):
    """A folder for each hospital, and the labels in a table beside them. Right: mild and severe,
    12 each; or a refusal or a warning that offers the table."""
    lines = ["filename,label"]
    for n in range(24):
        _png(folder / ("Northfield", "Riverside", "St_Agnes")[n % 3] / f"x{n}.png")
        lines.append(f"x{n}.png,{('mild', 'severe')[n % 2]}")
    _text(folder / "clinical.csv", lines)
    return folder, {}


def extra_sets_taken_for_classes(folder):
    """imgs/ has three classes beside test/ (no labels) and extra/ (other sets, with splits of their
    own); lists/ has the splits. Right: health, sick and tb, with 24 images to train and 12 to
    validate; or a refusal whose cure gives those classes."""
    names = [f"{kind}/{kind[0]}{n:04}.png" for n in range(12) for kind in ("health", "sick", "tb")]
    unknown = [f"test/unknown_{n}.png" for n in range(8)]
    extra = [f"extra/{('east', 'west')[n % 2]}/{_side(3 * n)}/e{n}.png" for n in range(12)]
    for name in names + unknown + extra:
        _png(folder / "imgs" / name)
    for name, lines in (("TB_train", names[:24]), ("TB_val", names[24:]), ("all_test", unknown)):
        _text(folder / "lists" / f"{name}.txt", lines)
    return folder, {}


def patients_and_splits_as_indexes(folder):
    """Right: 24 patients from `Patient_index`, none in two splits, and splits of 24, 12 and 12 from
    the 1, 2 and 3 of `Train_Val_Test`; or a warning that names each column, with a cure that
    works."""
    lines = ["File_name,Patient_index,Study_index,Key_slice_index,label,Train_Val_Test"]
    for n in range(48):
        who, study, code = 1 + n // 2, 1 + n % 2, 1 + (n >= 24) + (n >= 36)
        _png(folder / "key" / (name := f"{who:06}_{study:02}_01_{40 + n:03}.png"))
        lines.append(f"{name},{who},{study},{40 + n},{('lung', 'liver')[who % 2]},{code}")
    return _text(folder / "info.csv", lines), {}


def splits_in_a_second_table(folder):
    """A row for each study, whose images are in pSUBJECT/sSTUDY/. Right: the splits of
    cxr-split.csv (24, 12, 12), or a warning that names it. Without the template for the path: the
    same 48 images, or a refusal that offers a template that works."""
    studies, splits = ["subject_id,study_id,Edema,Mass"], ["dicom_id,study_id,subject_id,split"]
    for n in range(48):
        who, study = 10400100 + n // 4, 50700300 + 7 * (n // 2)
        _png(folder / "files" / "p10" / f"p{who}" / f"s{study}" / f"{_hash(n)}.jpg")
        splits.append(f"{_hash(n)},{study},{who},{_side(n, 'validate')}")
        studies += [f"{who},{study},{n // 2 % 2}.0,{('', '1.0', '-1.0')[n % 3]}"] * (n % 2)
    _text(folder / "cxr-split.csv", splits)
    columns = {"path": "s{study_id}", "label": "Edema"}
    return _text(folder / "cxr-findings.csv", studies), {"columns": columns}


def split_lists_with_more_fields(folder):
    """A table of patients, beside three lists whose lines are a name, a class and a box. Right: the
    splits of the lists (24, 12, 12), or a warning that names them."""
    lists = {"train": [], "val": [], "test": []}
    for n in range(48):
        _png(folder / "images" / (name := f"NCP_{n // 2}_{900 + n // 2}_{n:04}.png"))
        lists[_side(n)].append(f"{name} {n // 2 % 3} {n} {90 + n} {512 - n} {400 + n}")
    for side, lines in lists.items():
        _text(folder / f"{side}_CT-2A.txt", lines)
    lines = [f"NCP_{n},{30 + n},{('Normal', 'Pneumonia', 'COVID-19')[n % 3]}" for n in range(24)]
    return _text(folder / "metadata.csv", ["patient id,age,finding", *lines]), {}


def split_as_a_flag(folder):
    """Right: the 12 rows with `ConsensusTestset` 1 are the test split; or a warning that names the
    column, with a cure that works."""
    lines = ["Filename;Subject;ScoreGlobal;ConsensusTestset;Sex"]
    for n in range(48):
        _png(folder / "clean" / (name := f"{7301000 + 37 * n}.png"))
        lines.append(f"{name};{8800 + n // 2};{n // 2 % 2};{int(n >= 36)};{'MF'[n // 4 % 2]}")
    return _text(folder / "metadata_global.csv", lines), {"columns": {"label": "ScoreGlobal"}}


def split_column_without_train(folder):
    """`Set Id` holds val and test alone. Right: its 24 test rows, and no others, are the test
    split; or a warning that names the column."""
    lines = ["Image Index,Patient ID,Fracture,Pneumothorax,Set Id"]
    for n in range(48):
        _png(folder / "images" / (name := f"{n // 2:08}_{n % 2:03}.png"))
        lines.append(f"{name},{n // 2},NO,{('NO', 'YES')[n // 2 % 2]},{('val', 'test')[n // 24]}")
    return _text(folder / "expert.csv", lines), {"columns": {"label": "Pneumothorax"}}


def radiographs_mixed_with_ct(folder):
    """A quarter of each class is CT, as `modality` says. Right: a warning that names the column and
    offers `where`."""
    lines = ["patientid,finding,view,modality,filename"]
    for n in range(32):
        _png(folder / "images" / f"x{n}.png")
        kind = "Axial,CT" if n % 8 < 2 else "PA,X-ray"
        lines.append(f"{n},{('COVID-19', 'No Finding')[n % 2]},{kind},x{n}.png")
    return _text(folder / "metadata.csv", lines), {}


def unlabelled_folder_taken_for_class(folder):
    """An annotation tool puts untagged images in no_label/. Right: two classes of 10, and 6 images
    left out or refused for having no label."""
    for n in range(26):
        _png(folder / ("no_label" if n >= 20 else ("effusion", "normal")[n % 2]) / f"x{n}.png")
    return folder, {}


def parts_of_classes_and_joined_names(folder):
    """Each class comes in numbered parts, and the tables in CSV/ join a file's folders with `_`.
    Right, from the folder or from CSV/train1.csv: covid and normal, 24 each, in the tables' splits
    (24, 12, 12); or a warning or a refusal whose cure gives two classes."""
    tables = {side: ["filename,class"] for side in ("train", "validation", "test")}
    for n in range(48):
        label = ("covid", "normal")[n // 2 % 2]
        parts = f"{label}{1 + n // 4 % 2}", f"patient{1 + n // 2}", "SR_2", f"IM{1 + n % 2:05}.tif"
        _png(folder.joinpath(*parts), _fine(n, 2000).astype(np.uint16))
        tables[_side(n, "validation")].append(f"{'_'.join(parts)},{label}")
    for side, lines in tables.items():
        _text(folder / "CSV" / f"{side}1.csv", lines)
    return folder, {}


def scans_counted_anew_in_each_split(folder):
    """SPLIT/CLASS/ct_scan_N/slice, where N starts at 0 in every folder. Right: 20 patients, not 12,
    and no claim that some are in two splits."""
    for side, scans in (("train", 6), ("validation", 4)):
        for label in ("covid", "non-covid"):
            for n in range(3 * scans):
                _png(folder / side / label / f"ct_scan_{n // 3}" / f"{n % 3}.jpg")
    return folder, {}


def one_hot_with_an_empty_row(folder):
    """Right: 23 images in three classes; without skip_unreadable, a refusal that names line 9,
    which sets no class. No single column is the label."""
    lines = ["image,MEL,NV,BCC"]
    for n in range(24):
        _png(folder / f"x{n}.png")
        lines.append(f"x{n}," + ",".join(f"{float(n % 3 == k and n != 7)}" for k in range(3)))
    return _text(folder / "truth.csv", lines), {"skip_unreadable": True}


def labels_as_written_lists(folder):
    """Cells such as ['effusion', 'nodule']. One finding is part of another's name, and at times has
    a space before it. Right: advice of under 1,000 characters, whose `merge` picks one finding."""
    others = [f"{a} {b}" for a in ("hilar", "lobar", "upper") for b in ("mass", "scar", "haze")]
    lines = ["ImageID,PatientID,Labels"]
    for n in range(240):
        _png(folder / "0" / f"{4100 + n}_k{n}.png")
        rest = [each for at, each in enumerate(others) if (n * 37) >> at & 1]
        first = ["effusion", *rest], [*rest, " effusion"], ["loculated effusion", *rest], ["normal"]
        lines.append(f'{4100 + n}_k{n}.png,{n // 2},"{first[n % 4]}"')
    return _text(folder / "labels.csv", lines), {}


def labels_by_study_in_a_second_table(folder):
    """Files are named for images, and classes are given by study. The table of images joins them,
    but ids end in _image and _study. Right, from either table: 18 images, 6 of each class; or a
    refusal that names the other table. Never a class for each box."""
    images = ["id,label,StudyInstanceUID"]
    studies = ["id,Negative for Pneumonia,Typical Appearance,Atypical Appearance"]
    for n in range(18):
        _png(folder / "train" / f"{_hash(n, 0)}.png")
        box = f"opacity 1 {n} {n + 5} {n + 20} {n + 30}" if n % 3 else "none 1 0 0 1 1"
        images.append(f"{_hash(n, 0)}_image,{box},{_hash(n, 1)}")
        studies.append(f"{_hash(n, 1)}_study," + ",".join(str(int(n % 3 == k)) for k in range(3)))
    _text(folder / "train_study_level.csv", studies)
    return _text(folder / "train_image_level.csv", images), {}


def participants_with_two_visits(folder):
    """sub-NN/ses-N/anat/, and a row for each subject. Right: 24 volumes of 12 patients, 12 of each
    class; or a refusal whose cure gives that."""
    lines = ["participant_id\tage\tsex\tgroup"]
    for n in range(12):
        who = f"sub-{n + 1:02}"
        for visit in ("ses-1", "ses-2"):
            plane = _fine(who + visit, 900).astype(np.int16)
            _nifti(folder / who / visit / "anat" / f"{who}_{visit}_T1w.nii.gz", plane)
        lines.append(f"{who}\t{50 + n}\t{'MF'[n // 2 % 2]}\t{('control', 'patient')[n % 2]}")
    return _text(folder / "participants.tsv", lines), {"columns": {"label": "group"}}


def uids_only_in_headers(folder):
    """The table names studies by UID, which the headers hold and the paths do not. Right: 12
    images, 6 of each class; or a refusal that says so, with a cure that works."""
    lines = ["StudyInstanceUID,labelName"]
    for n in range(12):
        who, uid = f"SITE-{400 + n}", f"2.25.{880011 + 13 * n}.{50200 + n}"
        path = folder / who / f"03-14-2011-CHEST-{70100 + n}" / "1-1.dcm"
        _dicom(path, _head(n), 16, PatientID=who, StudyInstanceUID=uid)
        lines.append(f"{uid},{('Typical', 'Negative')[n % 2]}")
    return _text(folder / "annotations.csv", lines), {}


def tags_in_xml(folder):
    """Right: 12 images, 6 of each class; or a refusal that says XML is not read. Its first line is
    no header."""
    lines = ['<?xml version="1.0" encoding="utf-8"?>', "<annotations>", "  <version>1.1</version>"]
    for n in range(12):
        _png(folder / "images" / f"x{n}.png")
        tag = f'    <tag label="{("normal", "effusion")[n % 2]}" source="manual"></tag>'
        lines += [f'  <image id="{n}" name="x{n}.png" width="16" height="16">', tag, "  </image>"]
    return _text(folder / "annotations.xml", [*lines, "</annotations>"]), {}


def json_with_a_list_for_each_split(folder):
    """Right: 24 volumes, 12 of each class, in the given splits (16, 8)."""
    rows = [{"image": f"./imagesTr/c{n:03}.nii.gz", "label": n % 2} for n in range(24)]
    for n, row in enumerate(rows):
        _nifti(folder / row["image"], _fine(n, 900).astype(np.int16))
    whole = {"labels": {"0": "clear", "1": "bleed"}, "training": rows[:16], "validation": rows[16:]}
    return _text(folder / "datalist.json", [json.dumps(whole, indent=1)]), {}


def json_of_images_and_annotations(folder):
    """Three lists, joined by ids. Right: 12 images, the even ones nodule and the odd ones mass; or
    a refusal that names this form (COCO) and says how to convert it."""
    whole = {"images": [], "annotations": []}
    whole["categories"] = [{"id": 1, "name": "nodule"}, {"id": 2, "name": "mass"}]
    for n in range(12):
        _png(folder / "images" / f"x{n}.png")
        whole["images"].append({"id": 12 - n, "file_name": f"x{n}.png", "width": 16, "height": 16})
        box = {"id": n, "image_id": 12 - n, "category_id": 1 + n % 2, "bbox": [2, 2, 5, 5]}
        whole["annotations"].append(box)
    return _text(folder / "instances.json", [json.dumps(whole)]), {}

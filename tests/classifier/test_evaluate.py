"""A saved model on labelled images from elsewhere."""

import json
import shutil
import zipfile
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from PIL import Image
from sklearn.metrics import roc_auc_score

from ctbade_tune import tune_classifier
from ctbade_tune.classifier.outside_check import evaluate_classifier
from ctbade_tune.cli import main
from ctbade_tune.vision import ImageSet, load_images, load_model
from ctbade_tune.vision.data.fingerprints import (
    find_copies,
    fingerprints_of,
    read_fingerprints,
)
from ctbade_tune.vision.data.for_model import read_for_model
from ctbade_tune.vision.data.reading.finding.matching import Matcher
from tests.classifier.test_job import small_trainer
from tests.helpers import FIXTURES, QUIET
from tests.vision.data.reading.layouts import pacs_export
from tests.vision.images import cures, save, texture

JOB = FIXTURES / "job-with-fingerprints"


def picture(sick, seed):
    stripes = np.mgrid[:32, :32][int(sick)] // 2 % 2 * 60
    return (texture(seed) * 0.75 + stripes).astype(np.uint8)


def write(root="new", **sick_by_folder):
    for kind, (folder, sick) in enumerate(sick_by_folder.items()):
        for at in range(6):
            save(Path(root, folder, f"{at}.png"), picture(sick, 5000 + 100 * kind + at))
    return Path(root)


@pytest.fixture(scope="module")
def job(two_classes, tmp_path_factory):
    trainer = small_trainer(load_images(two_classes, 16))
    trainer.max_epochs = 12
    options = {"positive": "sick", "n_trials": 1, "seed": 0, "ensemble": False, **QUIET}
    run = tune_classifier(trainer, tmp_path_factory.mktemp("job"), **options).study.run_dir
    return run, trainer


@pytest.fixture
def run(job):
    return job[0]


def figures(*arguments, **options):
    return evaluate_classifier(*arguments, **options).metrics


def refusal(*arguments, **options):
    with pytest.raises(ValueError) as caught:
        evaluate_classifier(*arguments, **options)
    return str(caught.value)


def sizes(metrics):
    return np.sum(metrics["test"]["confusion"], axis=1).tolist()


def warned(metrics, words):
    return any(words in warning for warning in metrics["warnings"])


def test_the_command_scores_names_in_another_case_and_order(run, capsys):
    paths = sorted(write(SICK=True, **{"clear.": False}).rglob("*.png"))
    for _ in range(2):  # an earlier evaluation is written over
        assert main(["evaluate", str(run), "new", "--out", "check"]) == 0
    metrics, output = json.loads(Path("check/metrics.json").read_text()), capsys.readouterr()
    model, sick = load_model(run), [path.parent.name == "SICK" for path in paths]
    expected = roc_auc_score(sick, model.predict_proba(paths)[:, 1])
    assert metrics["test"]["auc"] == pytest.approx(expected) and expected > 0.8
    assert metrics["test"]["sensitivity"] == np.mean(np.array(model.predict(paths))[sick] == "sick")
    assert metrics["overlap"] == {"exact": [], "near": []} and "'SICK' as 'sick'" in output.err
    own = json.loads((run / "metrics.json").read_text())["test"]["auc"]
    for text in output.out, Path("check/report.html").read_text():
        assert f"{expected:.3f}" in text and f"its AUC was {own:.3f}" in text and "No copy" in text
    assert metrics.keys() >= json.loads((JOB / "outside" / "metrics.json").read_text()).keys()


def test_other_names_are_never_guessed_and_the_cure_works(run):
    write(sickk=True, other=False)
    assert cures(refusal(run, "new"), "merge") == [{"other": "CLASS", "sickk": "sick"}]
    [cure] = cures(refusal(run, "new", merge={"s*": "sick", "other": "claer"}), "merge")
    assert figures(run, "new", merge=cure)["test"]["auc"] > 0.8
    swapped = figures(run, "new", merge={"sickk": "clear", "other": "sick"})
    assert swapped["test"]["auc"] < 0.2 and warned(swapped, "not swapped")


def test_a_negation_or_a_sign_is_another_class():
    matcher = Matcher(["COVID-19", "HER2+", "1", "Normal"])
    names = ["covid_19", "her2+", "1.0", "non-COVID-19", "HER2-", "-1"]
    assert list(map(matcher.class_of, names)) == ["COVID-19", "HER2+", "1", None, None, None]
    assert Matcher(["a", "A"]).class_of("a.") is None
    data = ImageSet.from_arrays([texture(0)], ["NonCOVID-19"])
    model = replace(load_model(JOB), classes=["COVID-19", "x", "Normal"])
    assert cures(refusal(model, data), "merge") == [{"NonCOVID-19": "Normal"}]


def test_an_extra_class_is_merged_or_left_out_aloud(run):
    write(sick=True, clear=False, mild=True)
    Path("new/mild/0.png").write_text("damaged, and never read")
    assert "skip_unknown=True" in refusal(run, "new")
    metrics = figures(run, "new", skip_unknown=True)
    assert sizes(metrics) == [6, 6] and warned(metrics, "6 files are left out")
    assert sizes(figures(run, "new", merge={"mild": "sick"}, skip_unreadable=True)) == [6, 11]


@pytest.mark.parametrize("given", ["new", "new/Sick"])
def test_one_class_gives_its_recall_and_no_auc(run, given):
    write(Sick=True)
    outcome = evaluate_classifier(run, given, "check" if given == "new" else None)
    test = outcome.metrics["test"]
    assert (test["auc"], test["specificity"], test["recall"][0]) == (None, None, None)
    assert test["intervals"]["sensitivity"][0] < 0.6 and "One class gives no AUC" in repr(outcome)


def test_a_folder_is_a_class_only_by_its_name_and_with_no_class_within(run):
    write("heap", **{".": False})
    [cure] = cures(refusal(run, "heap"), "merge")
    assert sizes(figures(run, "heap", merge=dict.fromkeys(cure, "clear"))) == [6, 0]
    assert "class_level=2" in refusal(run, write("sick", sick=True, clear=False), class_level=2)


def test_a_set_that_lacks_the_positive_class_under_hostile_names():
    shutil.copytree(JOB / "model", "model")
    stored = json.loads(Path("model/model.json").read_text())
    stored["classes"] = names = ["<script>alert(1)</script>", "$\\x$ \x1b[2J\n{{ 1 }}", "_rare"]
    Path("model/model.json").write_text(json.dumps(stored))
    data = ImageSet.from_arrays([picture(at % 2, at) for at in range(8)], np.arange(8) % 2)
    outcome = evaluate_classifier("model", replace(data, classes=names[:2]), "check")
    assert outcome.metrics["test"]["sensitivity"] is None and sizes(outcome.metrics) == [4, 4, 0]
    assert "\x1b" not in repr(outcome) and "no image of '_rare'" in repr(outcome)
    page = outcome.report.read_text()
    assert "<script" not in page and "&lt;script" in page and "{{ 1 }}" in page


def test_splits_patients_and_arrays(run):
    labels = np.arange(24) // 2 % 2
    images = np.array([picture(sick, 7000 + at) for at, sick in enumerate(labels)])
    columns = {"patients": np.arange(24) // 2, "splits": ["train"] * 16 + ["test"] * 8}
    np.savez("new.npz", images=images, labels=labels, **columns)
    merge = {"0": "clear", "1": "sick"}
    whole = figures(run, "new.npz", merge=merge)
    assert whole["test"]["groups"] == whole["test_by_patient"]["patients"] == 12
    assert warned(whole, "split='test'") and not warned(whole, "No patients")
    part = figures(run, "new.npz", merge=merge, split="test")
    for size in (16, 32):
        data = ImageSet.from_arrays(images, labels, size=size, **columns)
        assert figures(run, data, merge=merge, split="test")["test"] == part["test"]
    assert sizes(part) == [4, 4] and "'test', 'train'" in refusal(run, data, split="val")
    assert "to load_images" in refusal(run, data, merge=merge, window="soft")
    assert "at 8 px" in refusal(run, load_images(write(sick=True, clear=False), 8))


def test_copies_are_found_and_the_figures_are_also_given_without_their_patients(job):
    run, trainer = job
    paths = np.array(trainer.data.paths)
    train, validation = trainer.splits.folds[0]
    seen = [Path(path) for path in paths[[*train[:3], validation[0], trainer.splits.test[0]]]]
    alone = figures(run, write(sick=True, clear=False), patient=r"(\w+/\d)")
    assert {path.parent.name for path in seen} == {"clear"}
    shutil.copy(seen[0], "new/clear/6.png")
    Image.open(seen[1]).save("new/clear/7.bmp")
    Image.open(seen[2]).resize((80, 70)).save("new/clear/8.jpg", quality=80)
    Image.open(seen[3]).point(lambda grey: grey // 2 + 40).save("new/clear/9.png")
    save(Path("new/clear/9b.png"), picture(False, 9000))  # the same patient
    outcome = evaluate_classifier(run, "new", patient=r"(\w+/\d)")
    found = {k: [Path(p).stem for p in v] for k, v in outcome.metrics["overlap"].items()}
    assert found == {"exact": ["6", "7"], "near": ["8", "9"]} and "4 of 17 images" in repr(outcome)
    assert outcome.metrics["test_without_overlap"] == alone["test"]

    shutil.copy(seen[4], save(Path("held/clear/0.png"), picture(False, 0)))
    assert not any(figures(run, "held")["overlap"].values())
    shutil.copy(seen[0], "held/clear/0.png")
    assert warned(figures(run, "held"), "No other patient is left")


def test_without_a_record_of_the_training_images_nothing_is_claimed(run):
    write(sick=True, clear=False)
    shutil.copytree(run / "model", "bare", ignore=shutil.ignore_patterns("fingerprints.npz"))
    for model, cure in (
        ("bare", "run the job that made it again"),
        (load_model(run), "Give the model's folder"),
    ):
        outcome = evaluate_classifier(model, "new")
        assert outcome.metrics["overlap"] is outcome.metrics["own_test"] is None
        assert cure in repr(outcome) and "No copy" not in repr(outcome)


def test_fingerprints_that_are_damaged_pickled_or_newer_are_refused():
    sound = dict(np.load(JOB / "model" / "fingerprints.npz"))
    for change, words in (
        ({"bits": np.array([print], object)}, "damaged"),
        ({"bits": sound["bits"][1:]}, "damaged"),
        ({"format": 2}, "upgrade"),
    ):
        np.savez("fingerprints.npz", **sound | change)
        with pytest.raises(ValueError, match=words):
            read_fingerprints(Path())
    Path("fingerprints.npz").write_bytes(b"")
    with pytest.raises(ValueError, match="delete it"):
        read_fingerprints(Path())


def test_fingerprints_keep_no_sketch_of_an_image():
    """No weighting of the bits gives a picture back, since its negative has the same ones."""
    pictures = np.array([texture(seed, 64) for seed in range(20)])
    bits, negative = (np.unpackbits(fingerprints_of(p).bits) for p in (pictures, 255 - pictures))
    assert len(bits) == 20 * 1088 and (bits == negative).mean() > 0.999


def test_a_stored_job_keeps_its_decision_its_fingerprints_and_its_keys(run):
    images = np.array([picture(at % 2, at) for at in range(60)])
    expected = json.loads((JOB / "expected.json").read_text())
    assert load_model(JOB).predict(images) == expected["predicted"]
    new = fingerprints_of(ImageSet.from_arrays(images, np.arange(60) % 2).thumbnails)
    known = read_fingerprints(JOB / "model")
    assert np.flatnonzero(find_copies(new, known).exact).tolist() == expected["known"]
    by_bits = find_copies(new._replace(digests=0 * new.digests), known).near
    assert np.flatnonzero(by_bits).tolist() == expected["known"]
    old, now = (json.loads((each / "metrics.json").read_text()) for each in (JOB, run))
    assert all(old[key].keys() <= now[key].keys() for key in ("test", "model", "tuning"))


@pytest.mark.parametrize(
    ("model", "source"),
    [("dicom/run", "dicom/data"), ("deep/run", "deep/data")]
    + [(FIXTURES / "model-format-3", source) for source in ("deep/data", "export")],
)
def test_scans_are_read_as_the_model_was_trained(model, source):
    with zipfile.ZipFile(FIXTURES / "reading-rules-1.zip") as archive:
        archive.extractall()
    pacs_export(Path("export"))
    fresh = load_images(source, 16)
    model = replace(load_model(model), classes=fresh.classes)
    data = read_for_model(model, source, Matcher(model.classes), {})
    assert (data.images == model.preprocess(data.paths)).all()
    assert (data.images != fresh.images).any() and "window or scale" in refusal(model, fresh)
    if source == "export":
        assert data.patients == fresh.patients
        lung = read_for_model(model, source, Matcher(model.classes), {"window": "lung"})
        assert (lung.images == fresh.images).all()


def test_no_other_file_is_ever_written_over(run):
    Path("mine").mkdir()
    Path("mine/report.html").write_text("kept")
    Path("copied").mkdir()
    shutil.copy(run / "metrics.json", "copied")
    for out, words in (
        (run, "is a run folder"),
        (run / "model" / "check", "a model's folder"),
        ("mine", "would be lost"),
        ("copied", "would be lost"),
        ("mine/report.html", "no folder"),
    ):
        assert words in refusal(run, "read later, if at all", out)

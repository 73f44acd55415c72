"""Studies that earlier releases began on sets that they misread, and on one that was read right."""

import shutil
from pathlib import Path

import pytest

from ctbade_tune import StudyError, load, tune
from ctbade_tune.vision import ImageTrainer, load_images
from tests.helpers import FIXTURES, QUIET
from tests.vision.data.reading import misreads, unused


def resume(name, run_dir=None, **more):
    shutil.unpack_archive(FIXTURES / "misread-0.1.0.zip")  # it has the DICOM sets too
    source, window = Path("set", name), "soft" if name == "bone_without_air" else None
    if name == "study_folders_as_patients":
        source, _ = misreads.study_folders_as_patients(source)
    if hasattr(unused, name):
        shutil.unpack_archive(FIXTURES / "misread-0.2.0.zip")
        getattr(unused, name)(source)
    trainer = ImageTrainer(load_images(source, 16, window=window), max_epochs=3)
    trainer.defaults |= {"width": 2, "depth": 1}
    trainer.space = {"lr": trainer.space["lr"]}
    return tune(trainer, n_trials=2, run_dir=run_dir or name, seed=0, **QUIET, **more)


@pytest.mark.parametrize(
    ("name", "corrected"),
    [
        ("bone_without_air", "scale of the greys"),
        ("study_folders_as_patients", "patients: 20"),
        ("scans_counted_anew_in_each_split", "patients: 20"),
    ],
)
def test_its_resume_says_what_was_corrected_and_the_way_on_works(name, corrected):
    with pytest.raises(StudyError, match=f"(?s){corrected}.*learn_from='{name}'"):
        resume(name)
    assert len(load(name).trials) == 1
    assert len(resume(name, "new", learn_from=name).trials) == 2


def test_one_whose_reading_can_be_had_again_goes_on_with_it_and_says_so(caplog):
    assert len(resume("unlabelled_folder_taken_for_class").trials) == 2
    assert "began under earlier rules" in caplog.text


def test_one_that_was_read_right_goes_on():
    assert len(resume("head_ct_under_lung_window").trials) == 2

"""Draw a small export of chest CT scans, for the walk-through in the docs.

Each scan is a DICOM series in a folder of its own, and scans.csv describes them. All is invented.
"""

import argparse
import csv
from pathlib import Path

import numpy as np
from pydicom import Dataset, uid
from pydicom.dataset import FileMetaDataset

from ctbade_tune.vision import draw_phantoms

SIZE, SLICES = 64, 10


def write_slice(path: Path, greys: np.ndarray, height: int, **tags: str) -> None:
    file = Dataset()
    file.file_meta = FileMetaDataset()
    file.SOPClassUID, file.Modality = uid.CTImageStorage, "CT"
    file.set_pixel_data((greys * (1400.0 / 255) - 1000).astype(np.int16), "MONOCHROME2", 16)
    file.RescaleSlope, file.RescaleIntercept = 1, 0
    file.ImageOrientationPatient, file.ImagePositionPatient = [1, 0, 0, 0, 1, 0], [0, 0, height]
    file.update(tags)
    path.parent.mkdir(parents=True, exist_ok=True)
    file.save_as(path, enforce_file_format=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--scans", type=int, default=160)
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    drawn, rows = draw_phantoms(options.scans, SIZE, options.seed, slices=SLICES), []
    for number, patient in enumerate(dict.fromkeys(drawn.patients)):
        scan = f"scan{options.seed}{number:04}"
        images = np.flatnonzero(np.array(drawn.patients) == patient)
        tags = {"PatientID": f"P{options.seed}{number:04}", "SeriesInstanceUID": uid.generate_uid()}
        for place, image in enumerate(images):
            path = options.folder / scan / f"{place:03}.dcm"
            write_slice(path, drawn.images[image, :, :, 0], 5 * place, **tags)
        diagnosis, hospital = ("covid", "normal")[number % 2], ("North", "South")[number // 2 % 2]
        is_held_out = int(number >= 0.7 * options.scans)
        rows.append([scan, diagnosis, hospital, "FM"[number // 4 % 2], is_held_out])
    with (options.folder / "scans.csv").open("w", newline="") as file:
        csv.writer(file).writerows([["scan", "diagnosis", "hospital", "sex", "holdout"], *rows])
    print(f"Wrote {len(rows)} scans and scans.csv to {options.folder}")


if __name__ == "__main__":
    main()

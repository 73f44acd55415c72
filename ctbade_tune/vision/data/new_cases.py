"""`NewCases` groups the images that a model is to answer for by that model's unit."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ctbade_tune.core.parameters import Floats, Ints
from ctbade_tune.errors import DataError
from ctbade_tune.vision.data.cases import case_name, case_of_rows, deciding_rows, slice_name
from ctbade_tune.vision.data.reading.assembling.units import members_of
from ctbade_tune.vision.data.reading.unlabelled import NewImages
from ctbade_tune.vision.data.stacks import Inputs, inputs_of
from ctbade_tune.vision.metrics import mean_by


@dataclass(frozen=True, eq=False)
class NewCases:
    """Every list here has an entry for each case."""

    new: NewImages
    unit: str
    depth: int

    @cached_property
    def members(self) -> list[Ints]:
        return members_of(self.unit, self.new.slices, self.new.patients)

    @property
    def inputs(self) -> Inputs:
        return inputs_of(self.new.images, self.members, self.depth)

    @cached_property
    def names(self) -> list[str]:
        """These are the cases' patients, files or folders, or first files in a shared folder."""
        paths, patients = self.new.paths, self.new.patients
        names = [case_name(self.unit, rows, paths, patients) for rows in self.members]
        counts = dict(zip(*np.unique(names, return_counts=True), strict=True))
        pairs = zip(names, self.members, strict=True)
        return [name if counts[name] == 1 else str(paths[rows[0]]) for name, rows in pairs]

    @property
    def owners(self) -> list[str]:
        """These are the cases' patients, or their names where the patient is unknown."""
        pairs = zip(self.members, self.names, strict=True)
        return [self.new.patients[rows[0]] or name for rows, name in pairs]

    def slice_names(self, case: int, ranked: Ints) -> list[str]:
        """Return the names of the pictures at the first few of these places in a case's stack."""
        rows, new = self.members[case], self.new
        return [slice_name(at, rows, new.paths, new.slices) for at in deciding_rows(rows, ranked)]

    def by_input(self, predictions: Floats) -> Floats:
        """Return a row for each file, array or folder that was given, from those of the cases."""
        new, case_of = self.new, case_of_rows(self.members)
        inputs = [given or file for given, file in zip(new.folders, new.files, strict=True)]
        for folder in dict.fromkeys(filter(None, new.folders)):
            count = len({case_of[row] for row, own in enumerate(inputs) if own == folder})
            if count > 1:
                raise DataError(
                    f"{folder[1]} holds {count} {self.unit}s; give the files or the folder of "
                    "each, or use predict_by_patient"
                )
        return mean_by(inputs, predictions[case_of])[1]

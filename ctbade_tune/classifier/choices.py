"""`Choices` holds what the caller of `tune_classifier` wants of the final model."""

from __future__ import annotations

from dataclasses import dataclass

from ctbade_tune.core.checks import check_flag, check_whole
from ctbade_tune.core.parameters import is_number


@dataclass(frozen=True)
class Choices:
    """These are the keywords of `tune_classifier`. `positive` is an index into the classes."""

    finalists: int | None = None
    ensemble: bool = True
    refit: bool | None = None
    positive: int | None = None
    sensitivity: float | None = None
    largest: bool = False

    def __post_init__(self) -> None:
        check_whole("finalists", self.finalists)
        check_flag("largest", self.largest)
        if self.largest and not self.ensemble:
            raise ValueError(
                "largest=True (--largest) does not go with ensemble=False (--single); leave one out"
            )
        if (share := self.sensitivity) is not None and not (is_number(share) and 0 < share < 1):
            raise ValueError(f"sensitivity={share!r} must be above 0 and below 1, such as 0.95")

    @property
    def takes_refits(self) -> bool:
        """This says whether networks trained on all development images replace validated ones."""
        by_default = self.finalists is None and self.sensitivity is None
        return by_default if self.refit is None else self.refit

    def pays_for_refits(self, folds: int) -> bool:
        """Return whether every network is to be such a one, whatever time that takes."""
        return self.takes_refits and (self.refit is not None or folds == 1)

    def wants_a_small_model(self, folds: int) -> bool:
        """Return whether to leave out networks that add little. One fold cannot tell which do."""
        return folds > 1 and not (self.largest or self.finalists)

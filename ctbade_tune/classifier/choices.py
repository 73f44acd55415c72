"""What the caller of `tune_classifier` wants of the final model."""

from __future__ import annotations

from dataclasses import dataclass

from ctbade_tune.core.checks import check_among, check_whole
from ctbade_tune.core.parameters import is_number


@dataclass(frozen=True)
class Choices:
    """The keywords of `tune_classifier` of these names. `positive` is an index into the classes."""

    finalists: int | None = None
    ensemble: bool = True
    refit: bool | None = None
    positive: int | None = None
    sensitivity: float | None = None

    @classmethod
    def checked(
        cls,
        classes: list[str],
        finalists: int | None,
        ensemble: bool,
        refit: bool | None,
        positive: str | None,
        sensitivity: float | None,
    ) -> Choices:
        check_whole("finalists", finalists)
        if positive is not None:
            check_among("positive class", positive, classes)
        if sensitivity is not None and not (is_number(sensitivity) and 0 < sensitivity < 1):
            raise ValueError(
                f"sensitivity={sensitivity!r} must be above 0 and below 1, such as 0.95"
            )
        if sensitivity is not None and positive is None:
            raise ValueError(
                f"sensitivity={sensitivity} needs positive= (--positive), the class to find"
            )
        return cls(
            None if finalists is None else int(finalists),
            bool(ensemble),
            None if refit is None else bool(refit),
            None if positive is None else classes.index(positive),
            None if sensitivity is None else float(sensitivity),
        )

    @property
    def takes_refits(self) -> bool:
        """Whether networks trained on all development images stand in for the validated ones."""
        by_default = self.finalists is None and self.sensitivity is None
        return by_default if self.refit is None else self.refit

    def pays_for_refits(self, folds: int) -> bool:
        """Return whether to train such networks. Those of several folds have seen every image."""
        return self.takes_refits and (self.refit is not None or folds == 1)

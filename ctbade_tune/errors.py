"""The library's own exceptions. Bad arguments raise ValueError or TypeError."""


class TrialStopped(Exception):
    """Raised when the trial has lost, or is beyond a limit. Let it pass through your function."""


class StudyError(RuntimeError):
    """The study cannot go on; the message says why, and what to do."""


class StudyMismatch(StudyError, ValueError):
    """The run folder holds a study with other settings."""


class SpaceExhausted(StudyError):
    """Every configuration of a discrete space has been handed out."""


class DataError(ValueError):
    """A user's images or table cannot be used as they are."""


class TrialFailed(Exception):
    """Fails a trial with this message, and no traceback. A `misuse` would fail every trial."""

    def __init__(self, message: str, misuse: bool = False) -> None:
        super().__init__(message)
        self.misuse = misuse

"""These are the library's own exceptions. Bad arguments raise ValueError or TypeError."""


class TrialStopped(Exception):
    """The trial was stopped early, because it is unpromising or beyond a limit.

    Let this exception propagate out of your training function.
    """


class StudyError(RuntimeError):
    """The study cannot go on; the message says why, and what to do."""


class StudyMismatch(StudyError, ValueError):
    """The run folder holds a study with other settings."""


class SpaceExhausted(StudyError):
    """Every configuration of a discrete space has been handed out."""


class DataError(ValueError):
    """A user's images or table cannot be used as they are."""


class TrialFailed(Exception):
    """This exception fails a trial with the given message and no traceback.

    `misuse` marks a mistake in using the library, which would fail every trial.
    """

    def __init__(self, message: str, misuse: bool = False) -> None:
        super().__init__(message)
        self.misuse = misuse

"""The errors and warnings that the library raises, beside `ValueError` and `TypeError` for wrong input."""

import numpy as np

__all__ = ["ConvergenceError", "FailedMemberWarning", "NotPositiveDefiniteError", "OutlierWarning", "TooLargeError"]


class NotPositiveDefiniteError(np.linalg.LinAlgError, ValueError):
    """A matrix that must be positive definite is not, at least in floating point."""


class ConvergenceError(RuntimeError):
    """A solver could not reach its tolerance."""


class TooLargeError(MemoryError):
    """A job would not fit in memory, and was refused before it allocated."""


class FailedMemberWarning(UserWarning):
    """A member that is NaN or a fill value at every node was left out of an analysis."""


class OutlierWarning(UserWarning):
    """An observed value was left out as absurd or had no effect, or a member's value is far from all the rest."""

"""The error that carries a partial result, and the warning about a doubtful one."""

import inspect
import warnings
from pathlib import Path
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from .._api.collection import PatchCollection


class ConvergenceError(RuntimeError):
    """The tolerance could not be met. The message says what to try.

    Attributes
    ----------
    partial : PatchCollection
        The patches that were finished. The other regions read as zero.
    """

    def __init__(self, message: str, partial: "PatchCollection") -> None:
        super().__init__(message)
        self.partial = partial

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (str(self), self.partial)


class AccuracyWarning(UserWarning):
    """A result, or its gradient, is less accurate than was asked. The message says why."""


def warn(message: str, category: type[Warning] = AccuracyWarning) -> None:
    warnings.warn(message, category, stacklevel=_depth_of_caller())


def _depth_of_caller() -> int:
    """The `stacklevel` that points a warning at the first frame outside this package."""
    package = str(Path(__file__).parents[1])
    frame, depth = inspect.currentframe(), 0
    while frame is not None and frame.f_code.co_filename.startswith(package):
        frame, depth = frame.f_back, depth + 1
    return depth

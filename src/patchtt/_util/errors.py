"""The library's errors and its warning, and the line of the user's code that they point at."""

import os
import sys
import warnings
from pathlib import Path
from types import FrameType
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from .._api.collection import PatchCollection

_PACKAGE = str(Path(__file__).parents[1])


class ConvergenceError(RuntimeError):
    """The tolerance could not be met. The message says what to try.

    Attributes
    ----------
    partial : PatchCollection
        The patches that were finished. The other regions read as zero. From `eigsh`, the pair of
        the best values and vectors.
    """

    def __init__(self, message: str, partial: "PatchCollection | Any") -> None:
        super().__init__(message)
        self.partial = partial

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (str(self), self.partial)


class NotFinite(ValueError):
    """A function is NaN or infinite at a `point`, which is given by its code."""

    def __init__(self, message: str, point: Any) -> None:
        super().__init__(message)
        self.point = point

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (str(self), self.point)


class AccuracyWarning(UserWarning):
    """A result, or its gradient, may be far less accurate than was asked. The message says why."""


def warn(message: str, category: type[Warning] = AccuracyWarning) -> None:
    """Issue a warning that points at the user's line, however deep in the library it arises."""
    warnings.warn(message, category, stacklevel=_user_frame()[1])


def user_place() -> str:
    """The file and the line of the user's code that has called the library."""
    frame, _ = _user_frame()
    return f"{os.path.basename(frame.f_code.co_filename)}, line {frame.f_lineno}"


def _user_frame() -> tuple[FrameType, int]:
    """The innermost frame outside the library, and how many levels up from here it is."""
    frame, level = sys._getframe(1), 1
    while frame.f_back and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    return frame, level

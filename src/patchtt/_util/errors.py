"""The error that carries a partial result, and the warning about an inaccurate one."""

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
    """Issue a warning that points at the user's line, however deep in the library it arises."""
    package = str(Path(__file__).parents[1])
    frame = inspect.currentframe()
    stacklevel = 1
    while frame is not None and frame.f_code.co_filename.startswith(package):
        frame = frame.f_back
        stacklevel += 1
    warnings.warn(message, category, stacklevel=stacklevel)

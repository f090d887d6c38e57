"""The error that carries a partial result."""

from typing import Any


class ConvergenceError(RuntimeError):
    """The tolerance could not be met. The message says what to try.

    Attributes
    ----------
    partial : PatchCollection
        The patches that were finished. The other regions read as zero.
    """

    def __init__(self, message: str, partial: Any) -> None:
        super().__init__(message)
        self.partial = partial

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (str(self), self.partial)

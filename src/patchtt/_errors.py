"""The error that carries a partial result."""

from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from ._api.collection import PatchCollection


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

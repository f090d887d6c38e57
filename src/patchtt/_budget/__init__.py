"""The error budget of an operation, and the truncations that spend it."""

from typing import TYPE_CHECKING

from .._lazy import modules_of

if TYPE_CHECKING:
    from . import pivots, quimb_methods, svd, target

else:
    __getattr__ = modules_of(__name__)

"""Fourier transforms, by a dense array or by trains."""

from typing import TYPE_CHECKING

from ..._lazy import modules_of

if TYPE_CHECKING:
    from . import transform

else:
    __getattr__ = modules_of(__name__)

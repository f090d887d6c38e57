"""Convolutions, with one route to a file."""

from typing import TYPE_CHECKING

from ..._lazy import modules_of

if TYPE_CHECKING:
    from . import choice

else:
    __getattr__ = modules_of(__name__)

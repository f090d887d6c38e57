"""Pictures of a collection. matplotlib is imported when the first one is drawn."""

from typing import TYPE_CHECKING

from .._lazy import modules_of

if TYPE_CHECKING:
    from . import draw, view

else:
    __getattr__ = modules_of(__name__)

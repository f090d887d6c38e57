"""Linear systems whose operator, right-hand side and solution are patched trains."""

from typing import TYPE_CHECKING

from .._lazy import modules_of

if TYPE_CHECKING:
    from . import equation, solve

else:
    __getattr__ = modules_of(__name__)

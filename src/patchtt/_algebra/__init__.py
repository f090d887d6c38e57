"""Operations on whole collections, as plain functions of their contents."""

from typing import TYPE_CHECKING

from .._lazy import modules_of

if TYPE_CHECKING:
    from . import (
        applying,
        boxes,
        drawing,
        elementwise,
        exact,
        extremes,
        fourier,
        handover,
        linear,
        operands,
        products,
        profiles,
        scalars,
        shifting,
        spectrum,
        storage,
        sums,
        ufuncs,
    )

else:
    __getattr__ = modules_of(__name__)

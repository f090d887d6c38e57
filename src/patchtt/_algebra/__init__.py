"""Operations on whole collections, as plain functions of their contents."""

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

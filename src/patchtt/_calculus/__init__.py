"""Operators of small bond on whole collections: substitutions, derivatives, running sums."""

from typing import TYPE_CHECKING

from .._lazy import modules_of

if TYPE_CHECKING:
    from . import (
        convolution,
        cumulative,
        derivative,
        matrices,
        operators,
        resampling,
        stencils,
        substitution,
    )

else:
    __getattr__ = modules_of(__name__)

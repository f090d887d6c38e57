"""Operators of small bond on whole collections: substitutions, derivatives, running sums."""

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

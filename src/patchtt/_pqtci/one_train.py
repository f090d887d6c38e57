"""An early end for an interpolation that may not split, and whose bonds keep growing.

One train has no splits after which the refinement loop would ask for a forecast, and a sweep would
take minutes to reach a block of `max_params` entries. So the sweep asks for one itself.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from .._refine.forecast import SAMPLE_SIZE, Sample, Subject, find_excess
from .._refine.loop import NO_LIMITS
from .._util.threads import cached_property
from .auto_cap import MAX_AUTO_BOND


@dataclass
class OneTrainCap:
    """A cap on the bonds of one train, which holds only if even patches would be far too large.

    A forecast cannot tell bonds that keep growing from ones that level off above its own cap. So
    the sweep may still go up to the highest level at which a train would keep `max_params`.
    """

    subject: Subject
    dims: Sequence[int]
    max_params: int
    _is_capped: bool = False

    def __call__(self, bonds: Sequence[int], is_later_sweep: bool) -> int:
        """The cap on the next bond, given the `bonds` of this sweep so far, which start with 1."""
        highest_level = max(math.isqrt(self.max_params // sum(self.dims)), MAX_AUTO_BOND)
        may_pass = len(bonds) > 1 and bonds[-1] ** 2 > highest_level * bonds[-2]
        self._is_capped = may_pass and self._excess is not None
        return highest_level if self._is_capped else NO_LIMITS.max_params

    @property
    def cause(self) -> str | None:
        """Why the last bond was capped, if it was."""
        return self._excess if self._is_capped else None

    @cached_property
    def _excess(self) -> str | None:
        sample = Sample([self.subject] * SAMPLE_SIZE, 1.0, 1.0)
        limits = self.max_params, NO_LIMITS.max_patches
        return find_excess(sample, limits, np.random.default_rng(0))

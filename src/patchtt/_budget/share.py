"""The split of an operation's error budget over the regions of its result.

Let the result have the size S, and n disjoint regions of the sizes s_i. A tolerance relative to
each s_i would waste bonds on regions that hardly matter, and one relative to S would need S
exactly. So each region has an *ambient* size a, which is the size of one of n equal parts of an
estimate of S, and it may have the error

    fraction * rtol * slack * blend(s_i, a).

In the 2-norm, a = S / sqrt(n) and blend(s, a) = sqrt((s^2 + a^2) / 2). In the mean, a = S / n and
blend(s, a) = (s + a) / 2. In the largest modulus, a = S and blend(s, a) = max(s, a). In each norm
the blends of all regions together come to S, so their errors stay within rtol * slack * S as long
as the estimate of S is not too high.

When a region is split, its parts divide its ambient size in the same way. Its `fraction` goes down
by what it has spent before the split, since errors on nested regions add.
"""

from typing import NamedTuple

from .norms import ONES, Norms

_LEAST_LEFT = 0.1  # The parts of a region keep this much of its fraction, whatever it has spent.


class Share(NamedTuple):
    """One region's claim on the error budget."""

    rtol: float
    #: The relative error in each norm that counts as an rtol of 1.
    slack: Norms
    #: None while one region is the whole result.
    ambient: Norms | None = None
    #: The part of the region's allowance that it may still spend, in each norm.
    fraction: Norms = ONES

    def allowed(self, size: Norms) -> Norms:
        """The error that the region may have if its result has this `size`."""
        if self.ambient is not None:
            size = blend(size, self.ambient)
        return self.fraction * self.rtol * self.slack * size

    def scaled(self, factor: float) -> "Share":
        """The share whose allowance is `factor` times this one's."""
        return self._replace(fraction=factor * self.fraction)

    def divided(self, count: int, size: Norms, spent: Norms) -> "Share":
        """The share of each of `count` parts of a region of some `size` that has `spent` some."""
        ambient = (size if self.ambient is None else self.ambient) / Norms.of_copies(count)
        left = (ONES - spent / self.allowed(size)).maximum(_LEAST_LEFT * ONES)
        return self._replace(ambient=ambient, fraction=self.fraction * left)


def blend(size: Norms, ambient: Norms) -> Norms:
    """The size to which a region's error is relative: half `size` and half `ambient`."""
    return Norms.of_disjoint([size, ambient]) / Norms.of_copies(2)


def cautious(estimate: Norms) -> Norms:
    """A size that the true one very likely exceeds, since too high a size would spend too much.

    The largest modulus is a value that was seen, so only the other two norms are halved.
    """
    return estimate * Norms(1.0, 0.5, 0.5)

"""Operations whose result is one number."""

from typing import Any

from .._patches.contents import Contents
from .._patches.norms import total_norm
from .._train.backend import concatenate, detached
from .._train.rounding import gram_norm, stable_norm


def norm(source: Contents) -> Any:
    """A float with numpy; otherwise an array that carries gradients."""
    if source.backend == "numpy":
        return total_norm(source.patches)
    if not source.patches:
        return source.array(0).real
    norms = concatenate([gram_norm(patch.cores).reshape(1) for patch in source.patches], 0)
    largest = detached(norms).max()
    largest = largest + (largest == 0)
    rough = ((norms / largest) ** 2).sum() ** 0.5 * largest
    # The gradient is that of the quick formula, and the value that of the stable one.
    stable = concatenate([stable_norm(patch.cores).reshape(1) for patch in source.patches], 0)
    return rough - detached(rough) + ((stable / largest) ** 2).sum() ** 0.5 * largest

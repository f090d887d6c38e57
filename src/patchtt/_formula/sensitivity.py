"""How far the later steps of a formula magnify an error of each step, from some random points.

One reverse sweep finds that for all steps, as in automatic differentiation. The slopes are finite
differences. The result only guides choices that cost time if they are wrong, or that lie beyond
what is promised, so a feature that the points miss does no harm.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._grid.chain import chain_of
from .._grid.codes import coding_of
from .._ops.exact import in_numpy
from .._patches.values import patch_values_at
from .._sampling.points import uniform_points
from .._util.threads import cached_property
from .graph import Formula, Node
from .values import FormulaFunction, changes_of

_POINTS = 256
_TRIAL_ERROR = 1e-8  # Relative to the largest modulus. Its effect gives the slopes of a step.


class Sensitivity:
    """The nodes of a formula on random points. Leaves without values count as 1 everywhere."""

    def __init__(self, formula: Formula) -> None:
        self._function = FormulaFunction(formula)
        with np.errstate(all="ignore"):
            self._values = self._function.all_values(_leaves_on_random_points(formula))
        #: The largest finite modulus of each node.
        self.sizes = {
            node: float(abs(values).max(initial=np.finfo(float).tiny, where=np.isfinite(values)))
            for node, values in self._values.items()
        }

    @cached_property
    def magnifications(self) -> dict[Node, float]:
        """For each step, the most that a later one magnifies its error, relative to their sizes.

        It is at least 1, and infinite for a step that is not finite.
        """
        # At each point, the largest relative change of a later step for a unit of change in this.
        slopes: dict[Any, Any] = dict.fromkeys(self._values, 0.0)
        sizes, result = self.sizes, {}
        with np.errstate(all="ignore"):
            for node, step in reversed(self._function.steps.items()):
                slope = np.maximum(slopes[node], 1 / sizes[node])
                is_finite = np.isfinite(self._values[node]).all()
                result[node] = float(np.max(slope) * sizes[node]) if is_finite else np.inf
                errors = [
                    _TRIAL_ERROR * sizes[a] if isinstance(a, Node) else 0.0 for a in step.arguments
                ]
                changes = changes_of(step, self._values, errors)
                for argument, error, change in zip(step.arguments, errors, changes, strict=True):
                    if error:
                        through_step = np.nan_to_num(slope * change / error, nan=0.0, posinf=0.0)
                        slopes[argument] = np.maximum(slopes[argument], through_step)
        return result


def _leaves_on_random_points(formula: Formula) -> list[NDArray[Any]]:
    if not formula.has_known_values:
        return [np.ones(1) for _ in formula.leaves]
    grid = formula.like.grid
    codes = uniform_points(chain_of(grid), _POINTS, np.random.default_rng(0))
    positions = dict(zip(grid.names, coding_of(grid).positions(codes), strict=True))
    arrays = []
    for leaf in map(in_numpy, formula.stored_values):
        points = coding_of(leaf.grid).at([positions[name] for name in leaf.grid.names])
        arrays.append(patch_values_at(leaf.grid, leaf.readable, leaf.tree, points, leaf.array([0])))
    return arrays

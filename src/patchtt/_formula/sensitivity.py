"""What errors do within a formula, as far as some random points show it.

A forward sweep finds what each step inherits from the leaves, and a reverse sweep how far the later
steps magnify its own error, as in automatic differentiation. The slopes are finite differences.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._grid.chain import chain_of
from .._grid.codes import points_on
from .._ops.exact import in_numpy
from .._patches.patched_tt import have_values
from .._patches.values import patch_values_at
from .._sampling.points import uniform_points
from .._util.threads import cached_property
from .graph import Formula, Node
from .ties import LeafError, RunningError, changes_of
from .values import FormulaFunction

_POINTS = 256  # The random points on which every node is evaluated.
_TRIAL_ERROR = 1e-8  # Relative to the largest modulus. Its effect gives the slopes of a step.


class Sensitivity:
    """The nodes of a formula on random points, and on the highest point of each leaf.

    Leaves without values count as 1 everywhere.
    """

    def __init__(self, formula: Formula) -> None:
        self._leaves, self._function = formula.leaves, FormulaFunction(formula)
        with np.errstate(all="ignore"):
            self._values = self._function.all_values(_leaves_on_some_points(formula))
        #: The largest finite modulus of each node.
        self.sizes = {
            node: float(abs(values).max(initial=np.finfo(float).tiny, where=np.isfinite(values)))
            for node, values in self._values.items()
        }

    @cached_property
    def losses(self) -> dict[Node, float]:
        """For each step, how many times larger its error at some point becomes if it is stored.

        With a tolerance r, storing it costs r times its size at each point. Against that stands r
        times its value there, or what errors of r times their sizes in the leaves do to it.
        """
        of_leaves = {node: LeafError(_TRIAL_ERROR * self.sizes[node]) for node in self._leaves}
        inherited, result = RunningError(self._function.steps, self._values, of_leaves), {}
        with np.errstate(all="ignore"):
            for node, step in self._function.steps.items():
                moduli = abs(self._values[node])
                least = np.maximum(moduli, inherited(node) / _TRIAL_ERROR).min()
                loss = self.sizes[node] / least if np.isfinite(moduli).all() else np.inf
                result[node] = 1.0 if step.is_mask else float(loss)
        return result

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


def _leaves_on_some_points(formula: Formula) -> list[NDArray[Any]]:
    grid, leaves = formula.like.grid, formula.stored_values
    if not have_values(*leaves):
        return [np.ones(1) for _ in leaves]
    codes = uniform_points(chain_of(grid), _POINTS, np.random.default_rng(0))
    codes = np.hstack([codes, *(points_on(grid, v.grid, v.sizes.tops[:, :1]) for v in leaves)])
    arrays = []
    for leaf in map(in_numpy, leaves):
        points = points_on(leaf.grid, grid, codes)
        arrays.append(patch_values_at(leaf.grid, leaf.readable, leaf.tree, points, leaf.array([0])))
    return arrays

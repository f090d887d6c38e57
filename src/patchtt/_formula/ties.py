"""Ties and domains: steps at which a rounding error of the argument would decide the result.

The values of a train carry rounding errors, so the floor of 2 may come out as 1, and ``x >= y``
would be decided by chance along the diagonal. An argument that is within its rounding error of a
jump is therefore moved onto the jump. Likewise, an argument of `sqrt` and its like is moved into
the domain if the leaves' tolerances explain why it is outside.

The errors of arguments come from a running error analysis (Wilkinson): each step passes on what the
errors of its arguments change in its value, and adds a rounding error.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._linalg.backend import Array
from .._linalg.norms import LARGEST, MEAN, MEAN_SLACK
from .._ops.inherited import has_no_cancellation
from .._ops.operands import NEARLY_EXACT
from .graph import Argument, Leaf, Node, Step, values_of

_EPS = float(np.finfo(float).eps)
_EVALUATION_IN_EPS = 8  # The rounding error of evaluating a train, relative to its largest value.
_STORED_IN_EPS = 64  # The most that its cores may have taken from the steps that made them.
_ERROR_MARGIN = 4  # The reported error is what a search has found, and ties need a bound.
_MAX_ROUNDING = 1e-6  # No more is assumed, so that large whole numbers stay distinct.

_COMPARISONS = (np.greater, np.greater_equal, np.less, np.less_equal, np.equal, np.not_equal)
_JUMP_AT_ZERO = (np.sign, np.signbit, np.heaviside, np.where, np.logical_not)
_BOTH_JUMP_AT_ZERO = (np.logical_and, np.logical_or, np.logical_xor, np.arctan2)
_DIVISIONS = (np.remainder, np.fmod, np.floor_divide)
#: For each function that jumps, the nearest jump of each argument, or None if that has none.
_NEAREST_JUMPS: dict[Any, Callable[..., Sequence[Any]]] = {
    **dict.fromkeys(_COMPARISONS, lambda a, b: [b]),
    **dict.fromkeys(_JUMP_AT_ZERO, lambda *_: [0.0]),
    **dict.fromkeys(_BOTH_JUMP_AT_ZERO, lambda a, b: [0.0, 0.0]),
    **dict.fromkeys(_DIVISIONS, lambda a, b: [np.rint(a / b) * b]),
    **dict.fromkeys((np.floor, np.ceil, np.trunc), lambda a: [np.rint(a)]),
    np.rint: lambda a: [np.rint(2 * a) / 2],
    np.copysign: lambda a, b: [None, 0.0],
    np.power: lambda a, b: [None, np.rint(b.real)],  # A negative base needs a whole exponent.
}
_DOMAINS: dict[Any, tuple[float, float]]
_DOMAINS = {np.sqrt: (0, np.inf), np.arcsin: (-1, 1), np.arccos: (-1, 1), np.arccosh: (1, np.inf)}


class LeafError(NamedTuple):
    """A value v of a leaf may be off by ``absolute + relative * abs(v)``, but by at most `most`."""

    absolute: float = 0.0
    relative: float = 0.0
    most: float = np.inf


def has_jump(step: Step) -> bool:
    """Whether a rounding error of an argument can change the step's value abruptly."""
    is_constant_power = step.function is np.power and not isinstance(step.arguments[1], Node)
    return step.function in _NEAREST_JUMPS and not is_constant_power


def domain_of(step: Step) -> tuple[float, float] | None:
    """The interval in which a real first argument has to lie, if there is one."""
    exponent = step.arguments[-1]
    if step.function is np.power and isinstance(exponent, float) and exponent > 0 and exponent % 1:
        return _DOMAINS[np.sqrt]
    return _DOMAINS.get(step.function)


def errors_of(leaf: Leaf) -> tuple[LeafError, LeafError]:
    """The rounding error of a leaf's values, and their error by its tolerance.

    The first decides ties, and the second domains. The first is relative to a *typical* size: the
    largest value, or less under a tall peak, or 0 if no terms cancel in the train. In the last two
    cases, an error relative to each value is added.
    """
    if leaf.is_mask:
        return LeafError(), LeafError()
    value, eps = leaf.value, float(np.finfo(leaf.value.dtype).eps)
    norms, relative = value.sizes.norms, _STORED_IN_EPS * eps
    tolerance = LeafError(max(relative, 2 * value.rtol) * norms[LARGEST])
    typical = norms[LARGEST]
    if value.pointwise:
        # Values that should be equal differ by the reported error, if that is mere rounding. In a
        # mere approximation they differ by far more, and only equal stored values can be ties.
        reported = value.report.error if value.report.error < NEARLY_EXACT else 0.0
        relative = min(max(_ERROR_MARGIN * reported, _EVALUATION_IN_EPS * eps), relative)
        typical = min(typical, MEAN_SLACK * norms[MEAN])  # A tall peak spares the background.
    if has_no_cancellation(value):
        typical = 0.0
    most = min(relative * norms[LARGEST], _MAX_ROUNDING)
    return LeafError(relative * typical, relative * (typical < norms[LARGEST]), most), tolerance


class RunningError:
    """Bounds on the errors of the nodes whose `values` are known, computed when they are asked for.

    These are plain arrays, which a search that records the steps of a function does not see.
    """

    def __init__(
        self,
        steps: Mapping[Node, Step],
        values: Mapping[Node, NDArray[Any]],
        of_leaves: Mapping[Node, LeafError],
    ) -> None:
        self._steps, self._values, self._of_leaves = steps, values, of_leaves
        self._known: dict[Node, Any] = {}

    def __call__(self, argument: Argument) -> Any:
        if not isinstance(argument, Node):
            return 0.0
        if argument not in self._known:
            for node in self._values:  # Each comes after its arguments.
                if node not in self._known:
                    self._known[node] = self._of_node(node)
                if node is argument:
                    break
        return self._known[argument]

    def _of_node(self, node: Node) -> Any:
        value, step = np.asarray(self._values[node]), self._steps.get(node)
        if step is None:
            absolute, relative, most = self._of_leaves.get(node, LeafError())
            return np.minimum(absolute + relative * abs(value) if relative else absolute, most)
        if step.is_mask:
            return 0.0
        changes = changes_of(step, self._values, list(map(self, step.arguments)))
        return np.nan_to_num(sum(changes, _EPS * abs(value)), nan=0.0, posinf=0.0)


def changes_of(
    step: Step, values: Mapping[Node, NDArray[Any]], errors: Sequence[Any]
) -> Iterator[Any]:
    """For each argument in turn, how far its error moves a step. A jump does not count as that.

    The error is tried with both signs. The smaller change counts, since at most one of the two
    crosses a jump or leaves the domain. A complex argument is moved along both axes.
    """
    arguments = [a if np.isscalar(a) else np.asarray(a) for a in values_of(step.arguments, values)]
    value = step.function(*arguments)

    def change(k: int, error: Any) -> Any:
        moved = ([*arguments[:k], arguments[k] + e, *arguments[k + 1 :]] for e in (error, -error))
        return np.fmin(*(abs(1.0 * step.function(*each) - value) for each in moved))

    for k, error in enumerate(errors):
        if not np.any(error):
            yield 0.0
        elif np.iscomplexobj(arguments[k]):
            yield np.fmax(change(k, error), change(k, 1j * error))
        else:
            yield change(k, error)


def on_jumps(step: Step, arguments: list[Array], error_of: RunningError) -> list[Array]:
    """The `arguments`, with those that are within their rounding error of a jump moved onto it."""
    plain = [np.asarray(argument) for argument in arguments]
    jumps = _NEAREST_JUMPS[step.function](*plain)
    errors = list(map(error_of, step.arguments[: len(jumps)]))
    if step.function in _COMPARISONS and isinstance(step.arguments[1], Node):
        errors[0] = errors[0] + error_of(step.arguments[1])
    for k, jump in enumerate(jumps):
        if jump is None or (np.isscalar(errors[k]) and not errors[k]):
            continue
        if (is_tie := abs(plain[k] - jump) <= errors[k]).any():
            arguments[k] = np.where(is_tie, jump + 0.0, arguments[k])  # That makes -0 zero.
    return arguments


def in_domain(
    argument: Argument, values: Array, domain: tuple[float, float], error_of: RunningError
) -> Array:
    """The `values` of an argument, moved into a `domain` where their error explains the excess."""
    plain = np.asarray(values)
    if plain.dtype.kind == "c" or not (excess := abs(plain - plain.clip(*domain))).any():
        return values
    return np.where(excess <= error_of(argument), plain.clip(*domain), values)

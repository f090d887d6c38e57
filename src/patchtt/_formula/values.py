"""A formula as a function of arrays of its leaves' values.

The steps run one after another, as they would in numpy. An intermediate may overflow, and a branch
that `numpy.where` does not choose may be NaN. Three things are added.

1. *Ties.* The values of a train carry rounding errors, so the floor of 2 may come out as 1, and
   ``x >= y`` would be decided by chance along the diagonal. An argument that is within its rounding
   error of a jump is therefore moved onto the jump.
2. *Domains.* An argument of `sqrt` and its like that is outside the domain by no more than the
   leaves' tolerances explain is moved into it.
3. *Gradients.* No gradient passes a step at the points where its value is unused or not finite.

The errors of arguments come from a running error analysis (Wilkinson): each step passes on what the
errors of its arguments change in its value, and adds a rounding error.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import autoray as ar
import numpy as np
from numpy.typing import NDArray

from .._linalg.backend import (
    Array,
    array_like,
    backend_of,
    cast,
    detached,
    device_of,
    dtype_of,
    is_tracked,
    known_values,
    to_backend,
    to_numpy,
)
from .._linalg.norms import LARGEST
from .._ops.exact import in_numpy
from .._ops.operands import NEARLY_EXACT
from .._ops.scalars import norms_on_grid
from .._tt.cores import max_bond
from .graph import Argument, Formula, Leaf, Node

_EPS = float(np.finfo(float).eps)
# The rounding error of a train's values, relative to the largest: that of evaluating it, and the
# most that its cores may have taken from the steps that made them.
_EVALUATION_IN_EPS, _STORED_IN_EPS = 8, 64
_ERROR_MARGIN = 4  # The reported error is what a search has found, and ties need a bound.
_MAX_ROUNDING = 1e-6  # No more is assumed, so that large whole numbers stay distinct.

_COMPARISONS = (np.greater, np.greater_equal, np.less, np.less_equal, np.equal, np.not_equal)
_JUMP_AT_ZERO = (np.sign, np.signbit, np.heaviside, np.arctan2, np.where, np.logical_not)
_LOGICAL = (np.logical_and, np.logical_or, np.logical_xor)
_DIVISIONS = (np.remainder, np.fmod, np.floor_divide)
#: For each function that jumps, the nearest jump of each argument, or None if that has none.
_NEAREST_JUMPS: dict[Any, Callable[..., Sequence[Any]]] = {
    **dict.fromkeys(_COMPARISONS, lambda a, b: [b]),
    **dict.fromkeys(_JUMP_AT_ZERO, lambda *_: [0.0]),
    **dict.fromkeys(_LOGICAL, lambda a, b: [0.0, 0.0]),
    **dict.fromkeys(_DIVISIONS, lambda a, b: [np.rint(a / b) * b]),
    **dict.fromkeys((np.floor, np.ceil, np.trunc), lambda a: [np.rint(a)]),
    np.rint: lambda a: [np.rint(2 * a) / 2],
    np.copysign: lambda a, b: [None, 0.0],
    np.power: lambda a, b: [None, np.rint(b.real)],  # A negative base needs a whole exponent.
}
_DOMAINS: dict[Any, tuple[float, float]]
_DOMAINS = {np.sqrt: (0, np.inf), np.arcsin: (-1, 1), np.arccos: (-1, 1), np.arccosh: (1, np.inf)}

# The name that all backends share, where numpy's function has another.
_SHARED_NAMES = {"absolute": "abs", "fabs": "abs", "conjugate": "conj", "rint": "round"}
_OPERATORS: dict[Any, Callable[..., Any]] = {  # torch gives the first name another meaning.
    np.equal: lambda a, b: a == b,
    np.where: lambda condition, a, b: ar.do("where", condition != 0, a, b),
    np.add: lambda a, b: a + b,
    np.imag: lambda a: a.imag if dtype_of(a).kind == "c" else 0 * a,
}


class Instruction(NamedTuple):
    """A step without what only collections need."""

    function: Callable[..., Any]
    arguments: tuple[Argument, ...]
    is_mask: bool


class LeafError(NamedTuple):
    """How far a value of a leaf may be off: by an `absolute` amount, or `relative` to itself."""

    absolute: float = 0.0
    relative: float = 0.0


class FormulaFunction:
    """The formula's value, given one array for each leaf, on any backend. It can be pickled."""

    def __init__(self, formula: Formula) -> None:
        self.root = formula.root
        self.steps = {
            node: Instruction(step.function, step.arguments, step.is_mask)
            for node, step in formula.steps.items()
        }
        leaves = formula.leaves
        self._leaves = list(leaves)
        self._masks = {node for node, leaf in leaves.items() if leaf.is_mask}
        self._real = {node for node, leaf in leaves.items() if leaf.value.dtype.kind != "c"}
        is_needed = any(_has_jump(step) or _domain(step) for step in self.steps.values())
        is_needed = is_needed and formula.has_known_values
        errors = {n: _errors_of(leaf) for n, leaf in leaves.items()} if is_needed else {}
        self._rounding = {node: rounding for node, (rounding, _) in errors.items()}
        self._tolerance = {node: tolerance for node, (_, tolerance) in errors.items()}

    def __call__(self, *arrays: Array) -> Array:
        like = arrays[0]
        if isinstance(like, np.ndarray):
            return self.all_values(arrays)[self.root]
        if any(map(is_tracked, arrays)):
            return self._with_gradient(arrays)
        result = self(*map(to_numpy, arrays))
        real = np.finfo(dtype_of(like)).dtype
        result = result.astype(np.result_type(real, 1j) if result.dtype.kind == "c" else real)
        return to_backend(result, backend_of(like), device_of(like))

    def _of_leaves(self, arrays: Sequence[Array]) -> dict[Node, Array]:
        """The values of the leaves. All arrays come as complex ones if any leaf is complex."""
        values = dict(zip(self._leaves, arrays, strict=True))
        values |= {node: values[node].real for node in self._real}
        return values | {node: _as_numbers(values[node] > 0.5, arrays[0]) for node in self._masks}

    def all_values(self, arrays: Sequence[NDArray[Any]]) -> dict[Node, NDArray[Any]]:
        """The values of every node, from numpy `arrays` for the leaves."""
        values = self._of_leaves(arrays)
        rounding = _RunningError(self.steps, values, self._rounding)
        tolerance = _RunningError(self.steps, values, self._tolerance)
        # A result that is not finite is refused later, with its point.
        with np.errstate(over="ignore", divide="ignore", invalid="ignore"):
            for node, step in self.steps.items():
                arguments = values_of(step.arguments, values)
                if _has_jump(step):
                    arguments = _on_jumps(step, arguments, rounding)
                if domain := _domain(step):
                    arguments[0] = _in_domain(step.arguments[0], arguments[0], domain, tolerance)
                values[node] = _as_numbers(step.function(*arguments), arrays[0])
        return values

    def first_not_finite(self, arrays: Sequence[NDArray[Any]]) -> Node:
        """The step that makes the result NaN or infinite at the one point of these `arrays`."""
        values, node = self.all_values(arrays), self.root
        while True:
            function, arguments, _ = self.steps[node]
            if function is np.where:
                is_first = np.all(values_of(arguments, values)[0])
                arguments = arguments[1:2] if is_first else arguments[2:]
            earlier = [a for a in arguments if isinstance(a, Node) and a in self.steps]
            earlier = [step for step in earlier if not np.isfinite(values[step]).all()]
            if not earlier:
                return node
            node = earlier[0]

    def _with_gradient(self, arrays: Sequence[Array]) -> Array:
        """The value by the backend's functions, in two passes.

        The derivative of a step may be infinite where its value is not used, and the chain rule
        would make 0 times that a NaN. So the first pass finds where each step counts, and the
        second detaches its arguments everywhere else.
        """
        if any(known_values(array) is None for array in arrays):  # As under jax.jit.
            values = self._of_leaves(list(map(detached, arrays)))
            for node, step in self.steps.items():
                values[node] = _on_backend(step, values_of(step.arguments, values), arrays[0])
        else:
            known = self.all_values(list(map(to_numpy, arrays)))
            values = {node: _like(array, arrays[0]) for node, array in known.items()}
        counts = self._where_steps_count(values)
        tracked = self._of_leaves(arrays)
        for node, step in self.steps.items():
            if step.is_mask:
                tracked[node] = values[node]
                continue
            arguments = [
                ar.do("where", counts[node], tracked[a], values[a]) if isinstance(a, Node) else a
                for a in step.arguments
            ]
            result = _on_backend(step, arguments, arrays[0])
            # Where a tie or a domain has moved an argument, the first pass has the right value.
            agrees = abs(result - values[node]) <= _MAX_ROUNDING * abs(values[node])
            tracked[node] = ar.do("where", agrees, result, values[node])
        return tracked[self.root]

    def _where_steps_count(self, values: Mapping[Node, Array]) -> dict[Node, Array]:
        """For each step, the points at which it is finite and the result depends on it."""
        counts: dict[Any, Any] = {self.root: True}
        for node, step in reversed(self.steps.items()):
            counts[node] = used = ar.do("isfinite", values[node]) & counts[node]
            uses = [used] * len(step.arguments)
            if step.function is np.where:
                condition = values_of(step.arguments, values)[0]
                uses[1:] = used & (condition != 0), used & (condition == 0)
            for argument, use in zip(step.arguments, uses, strict=True):
                counts[argument] = use | counts.get(argument, False)
        return counts


def values_of(arguments: Sequence[Argument], values: Mapping[Node, Array]) -> list[Array]:
    """The `arguments` of a step, with each node replaced by its `values`."""
    return [values[a] if isinstance(a, Node) else a for a in arguments]


def _as_numbers(result: Array, like: Array) -> Array:
    """The result of a step, with 0 and 1 in the precision of `like` in place of booleans."""
    if dtype_of(result).kind in "fc":
        return result
    real = np.finfo(dtype_of(like)).dtype
    return result.astype(real) if isinstance(result, np.ndarray) else cast(result, real)


def _like(values: Any, like: Array) -> Array:
    """Real or complex numpy `values`, with the backend, the device and the precision of `like`."""
    real = np.finfo(dtype_of(like)).dtype
    dtype = np.result_type(real, 1j) if np.iscomplexobj(values) else real
    with np.errstate(over="ignore"):
        return array_like(np.asarray(values), cast(abs(detached(like[:1])), dtype))


def _on_backend(step: Instruction, arguments: Sequence[Array], like: Array) -> Array:
    """A step by the backend's function of the same name, which a gradient can pass."""
    function, name = step.function, step.function.__name__
    arrays = [_like(a, like) if np.isscalar(a) else a for a in arguments]
    if function in _OPERATORS:
        return _as_numbers(_OPERATORS[function](*arrays), like)
    if getattr(np, name, None) is not function:
        raise TypeError(f"no gradient can pass the ufunc {name}: use ptt.elementwise")
    result = ar.do(_SHARED_NAMES.get(name, name), *arrays, like=backend_of(like))
    return _as_numbers(result, like)


def _has_jump(step: Instruction) -> bool:
    is_constant_power = step.function is np.power and not isinstance(step.arguments[1], Node)
    return step.function in _NEAREST_JUMPS and not is_constant_power


def _domain(step: Instruction) -> tuple[float, float] | None:
    """The interval in which a real first argument has to lie, if there is one."""
    exponent = step.arguments[-1]
    if step.function is np.power and isinstance(exponent, float) and exponent > 0 and exponent % 1:
        return _DOMAINS[np.sqrt]
    return _DOMAINS.get(step.function)


def _errors_of(leaf: Leaf) -> tuple[LeafError, LeafError]:
    """The rounding error of a leaf's values, and their error by its tolerance."""
    if leaf.is_mask:
        return LeafError(), LeafError()
    plain, eps = in_numpy(leaf.value), float(np.finfo(leaf.value.dtype).eps)
    largest = float(norms_on_grid(plain)[LARGEST])
    rounding = LeafError(_STORED_IN_EPS * eps * largest)
    tolerance = LeafError(max(rounding.absolute, 2 * plain.rtol * largest))
    if all(_has_no_cancellation(patch.cores) for patch in plain.patches):
        rounding = LeafError(relative=_EVALUATION_IN_EPS * eps)
    elif plain.pointwise:  # Its report tells how exact it is. An approximation holds no ties.
        stored = _ERROR_MARGIN * plain.report.error if plain.report.error < NEARLY_EXACT else 0.0
        units = float(np.clip(stored / eps, _EVALUATION_IN_EPS, _STORED_IN_EPS))
        rounding = LeafError(units * eps * largest)
    return rounding, tolerance


def _has_no_cancellation(cores: Sequence[NDArray[Any]]) -> bool:
    """Whether each value is one product, or a sum of positive ones, and so has all its digits."""
    return max_bond(cores) == 1 or all(np.isrealobj(c) and c.min() >= 0 for c in cores)


class _RunningError:
    """Bounds on the errors of the nodes whose `values` are known, computed when they are asked for.

    These are plain arrays, which a search that records the steps of a function does not see.
    """

    def __init__(
        self,
        steps: Mapping[Node, Instruction],
        values: Mapping[Node, NDArray[Any]],
        of_leaves: Mapping[Node, LeafError],
    ) -> None:
        self._steps, self._values, self._of_leaves = steps, values, of_leaves
        self._known: dict[Node, Any] = {}

    def __call__(self, argument: Argument) -> Any:
        if not isinstance(argument, Node):
            return 0.0
        if argument not in self._known:
            self._known[argument] = self._of_node(argument)
        return self._known[argument]

    def _of_node(self, node: Node) -> Any:
        value, step = np.asarray(self._values[node]), self._steps.get(node)
        if step is None:
            absolute, relative = self._of_leaves[node]
            return np.minimum(relative * abs(value), _MAX_ROUNDING) if relative else absolute
        if step.is_mask:
            return 0.0
        changes = changes_of(step, self._values, list(map(self, step.arguments)))
        return np.nan_to_num(sum(changes, _EPS * abs(value)), nan=0.0, posinf=0.0)


def changes_of(
    step: Instruction, values: Mapping[Node, NDArray[Any]], errors: Sequence[Any]
) -> Iterator[Any]:
    """For each argument in turn, how far its error moves a step. A jump does not count as that.

    The error is tried in both directions. The smaller change counts, since at most one of the two
    crosses a jump or leaves the domain.
    """
    arguments = [a if np.isscalar(a) else np.asarray(a) for a in values_of(step.arguments, values)]
    value = step.function(*arguments)
    for k, error in enumerate(errors):
        if not np.any(error):
            yield 0.0
            continue
        moved = ([*arguments[:k], arguments[k] + e, *arguments[k + 1 :]] for e in (error, -error))
        yield np.fmin(*(abs(1.0 * step.function(*each) - value) for each in moved))


def _on_jumps(step: Instruction, arguments: list[Array], error_of: _RunningError) -> list[Array]:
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


def _in_domain(
    argument: Argument, values: Array, domain: tuple[float, float], error_of: _RunningError
) -> Array:
    """The `values` of an argument, moved into a `domain` where their error explains the excess."""
    plain = np.asarray(values)
    if plain.dtype.kind == "c" or not (excess := abs(plain - plain.clip(*domain))).any():
        return values
    return np.where(excess <= error_of(argument), plain.clip(*domain), values)

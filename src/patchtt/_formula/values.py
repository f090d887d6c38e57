"""A formula as a function of arrays of its leaves' values.

The steps run one after another, as they would in numpy, but for the ties and domains of `ties.py`.
An intermediate may overflow, and a branch that `numpy.where` does not choose may be NaN. No
gradient passes a step at the points where its value is unused or not finite.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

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
    with_precision_of,
)
from .._patches.patched_tt import have_values
from .graph import Formula, Node, Step, values_of
from .ties import RunningError, domain_of, errors_of, has_jump, in_domain, on_jumps

_AGREEMENT = 1e-6  # A backend's value of a step that is further from numpy's has met a tie.

# The name that all backends share, where numpy's function has another.
_SHARED_NAMES = {"absolute": "abs", "fabs": "abs", "conjugate": "conj", "rint": "round"}
_OPERATORS: dict[Any, Callable[..., Any]] = {  # torch gives the first name another meaning.
    np.equal: lambda a, b: a == b,
    np.where: lambda condition, a, b: ar.do("where", condition != 0, a, b),
    np.add: lambda a, b: a + b,
    np.imag: lambda a: a.imag if dtype_of(a).kind == "c" else 0 * a,
}


class FormulaFunction:
    """The formula's value, given one array for each leaf, on any backend."""

    def __init__(self, formula: Formula) -> None:
        self.root = formula.root
        self.steps = formula.steps
        leaves = formula.leaves
        self._leaves = list(leaves)
        self._masks = {node for node, leaf in leaves.items() if leaf.is_mask}
        self._real = {node for node, leaf in leaves.items() if leaf.value.dtype.kind != "c"}
        is_needed = any(has_jump(step) or domain_of(step) for step in self.steps.values())
        is_needed = is_needed and have_values(*formula.stored_values)
        errors = {n: errors_of(leaf) for n, leaf in leaves.items()} if is_needed else {}
        self._rounding = {node: rounding for node, (rounding, _) in errors.items()}
        self._tolerance = {node: tolerance for node, (_, tolerance) in errors.items()}

    def __call__(self, *arrays: Array) -> Array:
        like = arrays[0]
        if isinstance(like, np.ndarray):
            return self.all_values(arrays)[self.root]
        if any(map(is_tracked, arrays)):
            return self._with_gradient(arrays)
        result = self(*map(to_numpy, arrays))
        result = result.astype(
            with_precision_of(dtype_of(like), is_complex=result.dtype.kind == "c")
        )
        return to_backend(result, backend_of(like), device_of(like))

    def _of_leaves(self, arrays: Sequence[Array]) -> dict[Node, Array]:
        """The values of the leaves. All arrays come as complex ones if any leaf is complex."""
        values = dict(zip(self._leaves, arrays, strict=True))
        values |= {node: values[node].real for node in self._real}
        return values | {node: _as_numbers(values[node] > 0.5, arrays[0]) for node in self._masks}

    def all_values(self, arrays: Sequence[NDArray[Any]]) -> dict[Node, NDArray[Any]]:
        """The values of every node, from numpy `arrays` for the leaves."""
        values = self._of_leaves(arrays)
        rounding = RunningError(self.steps, values, self._rounding)
        tolerance = RunningError(self.steps, values, self._tolerance)
        # A result that is not finite is refused later, with its point.
        with np.errstate(over="ignore", divide="ignore", invalid="ignore"):
            for node, step in self.steps.items():
                arguments = values_of(step.arguments, values)
                if has_jump(step):
                    arguments = on_jumps(step, arguments, rounding)
                if domain := domain_of(step):
                    arguments[0] = in_domain(step.arguments[0], arguments[0], domain, tolerance)
                values[node] = _as_numbers(step.function(*arguments), arrays[0])
        return values

    def first_not_finite(self, arrays: Sequence[NDArray[Any]]) -> Node:
        """The step that makes the result NaN or infinite at the one point of these `arrays`."""
        values, node = self.all_values(arrays), self.root
        while True:
            function, arguments, *_ = self.steps[node]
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
            # The value is always that of the first pass. The gradient is cut where a tie or a
            # domain has moved an argument, which shows as a difference. A sum may just cancel.
            agrees = abs(result - values[node]) <= _AGREEMENT * abs(values[node])
            if step.function in (np.add, np.subtract):
                agrees = ar.do("isfinite", result)
            change = result - detached(result)
            tracked[node] = ar.do("where", agrees, values[node] + change, values[node])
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


def _as_numbers(result: Array, like: Array) -> Array:
    """The result of a step, with 0 and 1 in the precision of `like` in place of booleans."""
    if dtype_of(result).kind in "fc":
        return result
    real = np.finfo(dtype_of(like)).dtype
    return result.astype(real) if isinstance(result, np.ndarray) else cast(result, real)


def _like(values: Any, like: Array) -> Array:
    """Real or complex numpy `values`, with the backend, the device and the precision of `like`."""
    dtype = with_precision_of(dtype_of(like), is_complex=np.iscomplexobj(values))
    with np.errstate(over="ignore"):
        return array_like(np.asarray(values), cast(abs(detached(like[:1])), dtype))


def _on_backend(step: Step, arguments: Sequence[Array], like: Array) -> Array:
    """A step by the backend's function of the same name, which a gradient can pass."""
    function, name = step.function, step.function.__name__
    arrays = [_like(a, like) if np.isscalar(a) else a for a in arguments]
    if function in _OPERATORS:
        return _as_numbers(_OPERATORS[function](*arrays), like)
    if getattr(np, name, None) is not function:
        raise TypeError(f"no gradient can pass the ufunc {name}: use ptt.elementwise")
    result = ar.do(_SHARED_NAMES.get(name, name), *arrays, like=backend_of(like))
    return _as_numbers(result, like)

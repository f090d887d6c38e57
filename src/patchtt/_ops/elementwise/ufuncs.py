"""A ufunc of numpy as an element-wise function on the arrays of any backend."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import autoray as ar
import numpy as np
from numpy.typing import NDArray

from ..._linalg.backend import (
    Array,
    array_like,
    backend_of,
    device_of,
    dtype_of,
    is_tracked,
    to_backend,
    to_numpy,
)
from ..._linalg.norms import LARGEST
from ..._patches.patch import any_tracked
from ..._patches.patched_tt import PatchedTT
from ..exact import in_numpy
from ..operands import NEARLY_EXACT
from ..scalars import norms_on_grid

# Where the name that backends share is not numpy's own.
_NAMES = {"absolute": "abs", "fabs": "abs", "conjugate": "conj", "rint": "round"}
# torch gives these names another meaning.
_NUMPY_ONLY = {"equal", "not_equal"}
# These jump at whole numbers, where an exact operand is often off by a rounding error.
_STEPS = {
    np.floor,
    np.ceil,
    np.trunc,
    np.sign,
    np.heaviside,
    np.remainder,
    np.fmod,
    np.floor_divide,
}
_STEPS |= {np.rint, np.signbit, np.copysign}
_STEPS |= {np.greater, np.greater_equal, np.less, np.less_equal, np.equal, np.not_equal, np.arctan2}
_DOMAINS = {np.sqrt: (0, np.inf), np.arcsin: (-1, 1), np.arccos: (-1, 1), np.arccosh: (1, np.inf)}
_ROUNDING_IN_EPS, _MOST_ROUNDING = 64, 1e-6


@dataclass(frozen=True)
class Ufunc:
    ufunc: np.ufunc
    #: For each of its arguments a number, or None where an operand goes.
    numbers: Sequence[Any]
    #: For each operand, how far a value may be moved onto a whole number or into the domain.
    slacks: Sequence[float]

    @classmethod
    def on(cls, ufunc: np.ufunc, arguments: Sequence[Any]) -> "Ufunc":
        """Of contents and numbers."""
        operands = [own for own in arguments if isinstance(own, PatchedTT)]
        numbers = [None if isinstance(own, PatchedTT) else own for own in arguments]
        return cls(ufunc, numbers, [_slack(ufunc, own) for own in operands])

    @property
    def jumps(self) -> bool:
        return self.ufunc in _STEPS

    def _settled(self, values: NDArray[Any], slack: float) -> NDArray[Any]:
        if not slack or values.dtype.kind == "c":
            return values
        near = (
            np.clip(values, *_DOMAINS[self.ufunc])
            if self.ufunc in _DOMAINS
            else np.rint(values) + 0
        )
        return np.where(abs(near - values) <= slack, near, values)

    def __call__(self, *values: Array) -> Array:
        lead, name = values[0], self.ufunc.__name__
        given = (
            map(self._settled, values, self.slacks)
            if isinstance(lead, np.ndarray)
            else iter(values)
        )
        arguments = [next(given) if number is None else number for number in self.numbers]
        if isinstance(lead, np.ndarray):
            with np.errstate(all="ignore"):  # A value that is not finite is refused with its point.
                return self.ufunc(*arguments)
        is_numpys = getattr(np, name, None) is self.ufunc and name not in _NUMPY_ONLY
        is_real = dtype_of(lead).kind == "c" or not any(
            isinstance(n, complex) for n in self.numbers
        )
        if any(map(is_tracked, values)):
            if not is_numpys or not is_real:
                raise TypeError(f"no gradient can pass numpy's {name}: use ptt.elementwise")
            arrays = (array_like(np.array(a), lead) if np.isscalar(a) else a for a in arguments)
            return ar.do(_NAMES.get(name, name), *arrays, like=backend_of(lead))
        result = self(*map(to_numpy, values))
        real = np.finfo(dtype_of(lead)).dtype
        result = result.astype(np.result_type(real, 1j) if result.dtype.kind == "c" else real)
        return to_backend(result, backend_of(lead), device_of(lead))


def _slack(ufunc: np.ufunc, operand: PatchedTT) -> float:
    is_exact = min(operand.rtol, operand.report.error) < NEARLY_EXACT
    is_step = (ufunc in _STEPS or ufunc is np.power) and is_exact
    if not (is_step or ufunc in _DOMAINS) or any_tracked(operand.patches):
        return 0.0
    largest = float(norms_on_grid(in_numpy(operand))[LARGEST])
    rounding = _ROUNDING_IN_EPS * float(np.finfo(operand.dtype).eps) * largest
    return min(rounding, _MOST_ROUNDING) if is_step else max(rounding, 2 * operand.rtol * largest)

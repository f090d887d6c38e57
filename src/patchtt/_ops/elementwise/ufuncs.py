"""A ufunc of numpy as an element-wise function on the arrays of any backend.

The values of a train are off by its rounding errors or its tolerance, and some ufuncs magnify that:
the floor of 2 - 1e-16 is 1, and the square root of -1e-16 is NaN. For those, an argument that is
within such an error of a whole number, or of the domain, is first moved there.
"""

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

# The name that all backends share, where numpy's ufunc has another.
_SHARED_NAMES = {"absolute": "abs", "fabs": "abs", "conjugate": "conj", "rint": "round"}
_NUMPY_ONLY = {"equal", "not_equal"}  # torch gives these names another meaning.
# The ufuncs that jump at whole numbers.
_STEPS = {np.floor, np.ceil, np.trunc, np.rint, np.remainder, np.fmod, np.floor_divide}
_STEPS |= {np.sign, np.signbit, np.copysign, np.heaviside, np.arctan2}
_STEPS |= {np.greater, np.greater_equal, np.less, np.less_equal, np.equal, np.not_equal}
_DOMAINS: dict[np.ufunc, tuple[float, float]]
_DOMAINS = {np.sqrt: (0, np.inf), np.arcsin: (-1, 1), np.arccos: (-1, 1), np.arccosh: (1, np.inf)}
_ROUNDING_IN_EPS = 64  # The rounding error of an operand, relative to its largest modulus.
_MAX_ROUNDING = 1e-6  # No value is moved further than this to a whole number.


@dataclass(frozen=True)
class Ufunc:
    """A ufunc with some of its arguments fixed to numbers, as a function of the other ones."""

    ufunc: np.ufunc
    #: For each of its arguments a number, or None where an operand goes.
    numbers: Sequence[Any]
    #: For each operand, how far a value may be moved onto a whole number or into the domain.
    slacks: Sequence[float]

    @classmethod
    def on(cls, ufunc: np.ufunc, arguments: Sequence[Any]) -> "Ufunc":
        """The function for a call with these `arguments`, each a `PatchedTT` or a number."""
        numbers = [None if isinstance(arg, PatchedTT) else arg for arg in arguments]
        slacks = [_slack(ufunc, arg) for arg in arguments if isinstance(arg, PatchedTT)]
        return cls(ufunc, numbers, slacks)

    @property
    def jumps(self) -> bool:
        """Whether it is a step function, whose slope says nothing about its sensitivity."""
        return self.ufunc in _STEPS

    def __call__(self, *values: Array) -> Array:
        like = values[0]
        if isinstance(like, np.ndarray):
            arguments = self._with_numbers(list(map(self._snapped, values, self.slacks)))
            with np.errstate(all="ignore"):  # A value that is not finite is refused with its point.
                return self.ufunc(*arguments)
        if any(map(is_tracked, values)):
            return self._on_backend(values)
        result = self(*map(to_numpy, values))
        real = np.finfo(dtype_of(like)).dtype
        result = result.astype(np.result_type(real, 1j) if result.dtype.kind == "c" else real)
        return to_backend(result, backend_of(like), device_of(like))

    def _with_numbers(self, values: Sequence[Array]) -> list[Any]:
        """All arguments of the ufunc, given the operands' `values`."""
        remaining = iter(values)
        return [next(remaining) if number is None else number for number in self.numbers]

    def _snapped(self, values: NDArray[Any], slack: float) -> NDArray[Any]:
        """The values, with those within `slack` of the domain or a whole number moved there."""
        if not slack or values.dtype.kind == "c":
            return values
        domain = _DOMAINS.get(self.ufunc)
        nearest = np.clip(values, *domain) if domain else np.rint(values) + 0  # That makes -0 zero.
        return np.where(abs(nearest - values) <= slack, nearest, values)

    def _on_backend(self, values: Sequence[Array]) -> Array:
        """The result by the backend's function of the same name, which a gradient can pass."""
        like, name = values[0], self.ufunc.__name__
        is_shared = getattr(np, name, None) is self.ufunc and name not in _NUMPY_ONLY
        has_complex_number = any(isinstance(number, complex) for number in self.numbers)
        if not is_shared or (has_complex_number and dtype_of(like).kind != "c"):
            raise TypeError(f"no gradient can pass numpy's {name}: use ptt.elementwise")
        arguments = self._with_numbers(values)
        arrays = (array_like(np.array(a), like) if np.isscalar(a) else a for a in arguments)
        return ar.do(_SHARED_NAMES.get(name, name), *arrays, like=backend_of(like))


def _slack(ufunc: np.ufunc, operand: PatchedTT) -> float:
    """How far a value of this operand may be moved. Only an exact one holds whole numbers."""
    is_exact = min(operand.rtol, operand.report.error) < NEARLY_EXACT
    is_step = (ufunc in _STEPS or ufunc is np.power) and is_exact
    if not (is_step or ufunc in _DOMAINS) or any_tracked(operand.patches):
        return 0.0
    largest = float(norms_on_grid(in_numpy(operand))[LARGEST])
    rounding = _ROUNDING_IN_EPS * float(np.finfo(operand.dtype).eps) * largest
    return min(rounding, _MAX_ROUNDING) if is_step else max(rounding, 2 * operand.rtol * largest)

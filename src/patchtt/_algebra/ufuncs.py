"""A ufunc of numpy as an element-wise function on the arrays of any backend."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import autoray as ar
import numpy as np

from .._train.backend import (
    Array,
    backend_of,
    constant,
    device_of,
    dtype_of,
    is_tracked,
    to_backend,
    to_numpy,
)

# Where the name that backends share is not numpy's own.
_NAMES = {"absolute": "abs", "fabs": "abs", "conjugate": "conj", "rint": "round"}
# torch gives these names another meaning.
_NUMPY_ONLY = {"equal", "not_equal"}


@dataclass(frozen=True)
class Ufunc:
    ufunc: np.ufunc
    #: For each of its arguments a number, or None where an operand goes.
    numbers: Sequence[Any]

    def __call__(self, *values: Array) -> Array:
        given, lead, name = iter(values), values[0], self.ufunc.__name__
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
            arrays = (constant(np.array(a), lead) if np.isscalar(a) else a for a in arguments)
            return ar.do(_NAMES.get(name, name), *arrays, like=backend_of(lead))
        result = self(*map(to_numpy, values))
        real = np.finfo(dtype_of(lead)).dtype
        result = result.astype(np.result_type(real, 1j) if result.dtype.kind == "c" else real)
        return to_backend(result, backend_of(lead), device_of(lead))

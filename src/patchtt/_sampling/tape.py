"""A record of the steps that a function of numpy arrays takes, by operator overloading.

The function is called on a subclass of `numpy.ndarray`, which sees each ufunc that is applied to it
or to an array made from it. So the steps of a user's own function show too. They serve thus:

- A step that is no polynomial has a *switch*: a real array near whose zeros the step changes
  abruptly. That is the difference of the two sides of a comparison, the denominator of a quotient,
  or the argument of a root or of an exponential. `_search/switches.py` looks for those zeros.
- Each step can be given a random rounding error, which shows the noise of the whole function.
- Comparisons can be held to their outcomes while the arguments are moved, and sums show whether
  they cancel. That tells what the function makes of its operands' errors.

A function that converts its arguments to plain arrays hides the later steps, and nothing else.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._util.threads import cached_property

# These change no faster at one place than at another, or only where their arguments do.
_WITHOUT_SWITCH = {"add", "subtract", "multiply", "negative", "positive", "square", "conjugate"}
_WITHOUT_SWITCH |= {"sin", "cos", "isnan", "isinf", "isfinite", "deg2rad", "rad2deg", "ldexp"}
_WITHOUT_SWITCH |= {"matmul", "vecdot", "matvec", "vecmat"}
# These choose by the order of two arguments.
_COMPARING = {"greater", "greater_equal", "less", "less_equal", "equal", "not_equal"}
_COMPARING |= {"maximum", "minimum", "fmax", "fmin", "clip", "logaddexp", "logaddexp2"}
# These are smooth on the scale of 1, and so are abrupt only if their argument is far larger.
_SMOOTH = {"exp", "exp2", "expm1", "sinh", "cosh", "tanh", "arctan", "arcsinh"}
_SMOOTH |= {"erf", "erfc", "expit", "ndtr", "logaddexp", "logaddexp2"}
_LARGE_ARGUMENT = 16
# For the steps whose singular points are not at 0, a function that vanishes there.
_SINGULAR_WHERE_ZERO: dict[str, Callable[[Any], Any]] = {
    "tan": np.cos,
    **dict.fromkeys(("floor", "ceil", "trunc"), lambda u: np.sin(np.pi * u)),
    "rint": lambda u: np.cos(np.pi * u),
    "log1p": lambda u: 1 + u,
    **dict.fromkeys(("arcsin", "arccos", "arctanh", "arccosh"), lambda u: 1 - u * u),
}
# Functions that return a plain array, but hide no step.
_TRANSPARENT = {np.where, np.select, np.copy}
# Their switch is the square of the least singular value of a matrix, which is smooth at its zeros.
_INVERTING = {np.linalg.inv, np.linalg.solve}
_MAX_SWITCHES_PER_STEP = 64  # Of a larger array at each point, only some entries are followed.
_DOUBLE = np.finfo(float)
_SPARE_BITS = 4  # Doubles that all end in this many zeros are taken not to have been rounded.


class Switch(NamedTuple):
    """The real values near whose zeros one step changes abruptly."""

    values: NDArray[np.float64]
    #: The step is smooth after all if their modulus stays below this.
    harmless: float


@dataclass
class Tape:
    """What one call of a function on `count` points has shown."""

    count: int
    #: The error that each inexact step gets, in rounding units.
    rounding: float = 0.0
    #: If it is set, the points come in copies of this length, with moved arguments in all but the
    #: first. Comparisons then have the first copy's outcome in all, and only the sums that differ
    #: between the copies count for the `cancellation`.
    period: int | None = None
    switches: list[Switch] = field(default_factory=list)
    #: Whether no step is known to have been hidden.
    is_complete: bool = True
    #: Whether a step gave zero at every point only because its values were too small.
    has_underflow: bool = False
    #: Whether a step has inverted a matrix at each point.
    has_inverse: bool = False
    #: The largest factor by which any sum is smaller than its terms, in their largest moduli.
    cancellation: float = 1.0

    @cached_property
    def _rng(self) -> np.random.Generator:
        return np.random.default_rng(0)

    def run(self, fn: Callable[..., Any], arguments: Sequence[NDArray[Any]]) -> Any:
        """Call `fn` on copies of the `arguments`, and record its steps."""
        result = fn(*(self.watched(argument.copy()) for argument in arguments))
        self.is_complete &= isinstance(result, _Watched)
        return _plain(result)

    def watched(self, value: Any) -> Any:
        """An array whose further steps are recorded. Anything else is returned as it is."""
        if isinstance(value, tuple):
            return tuple(map(self.watched, value))
        if type(value) is not np.ndarray:
            return value
        array = value.view(_Watched)
        array.tape = self
        return array

    def note(self, switch: Any, harmless: float = 0.0) -> None:
        """Record a real `switch` that has a value, or a small array of them, for each point."""
        if np.shape(switch)[:1] == (self.count,):
            columns = switch.reshape(self.count, -1).T
            for column in columns[:: len(columns) // (_MAX_SWITCHES_PER_STEP + 1) + 1]:
                self.switches.append(Switch(column.astype(float), harmless))

    def step(self, ufunc: np.ufunc, inputs: Sequence[Any], options: Mapping[str, Any]) -> Any:
        """Apply a `ufunc`, and record it."""
        arguments, signals = list(map(_plain, inputs)), []
        for given, argument in zip(inputs, arguments, strict=True):
            is_watched = isinstance(given, _Watched) and argument.shape == (self.count,)
            self.is_complete &= is_watched or np.size(argument) == 1
        is_smooth = ufunc.__name__ in _SMOOTH
        for switch in _switches(ufunc.__name__, arguments):
            if np.iscomplexobj(switch):  # The imaginary part of an exponent is only a phase.
                switch = np.real(switch) if is_smooth else abs(switch)
            self.note(switch, is_smooth * _LARGE_ARGUMENT)
        with np.errstate(under="call", call=lambda *signal: signals.append(signal)):
            result = ufunc(*arguments, **options)
        if isinstance(result, np.ndarray):
            self.has_underflow |= bool(signals) and not result.any()
            if result.shape[:1] == (self.count,):
                if self.period and result.dtype == bool:
                    result[:] = np.resize(result[: self.period], result.shape)
                if ufunc in (np.add, np.subtract) and result.dtype.kind in "fc":
                    self._note_sum(arguments, result)
            if self.rounding:  # Calls with errors of other sizes draw the same numbers.
                errors = self._rng.uniform(-0.5, 0.5, result.shape) * self.rounding
                if is_rounded(result):
                    # The spacing of floats is eps times their size, unless they are subnormal.
                    units = np.maximum(_DOUBLE.eps * abs(result), _DOUBLE.smallest_subnormal)
                    result += errors * np.where(np.isfinite(result) & (result != 0), units, 0)
        return result

    def _note_sum(self, terms: Sequence[Any], total: NDArray[Any]) -> None:
        """Two terms that cancel are of one size, so either tells it. One may now hold the sum."""
        term = next((term for term in terms if not np.may_share_memory(term, total)), total)
        size, whole = (abs(np.atleast_1d(each)[: self.period]).max() for each in (total, term))
        if self.period:
            counts = (total[: self.period] != total[self.period : 2 * self.period]).any()
        else:
            counts = size > 0
        if counts and size < whole < np.inf:
            self.cancellation = max(self.cancellation, float(whole / size) if size else np.inf)


def _switches(name: str, arguments: Sequence[Any]) -> list[Any]:
    """The switches of the ufunc of this `name`. Those of constant arguments are numbers."""
    first, *others = arguments
    if name in _WITHOUT_SWITCH or all(np.asarray(a).dtype.kind not in "iufc" for a in arguments):
        return []
    if name in _COMPARING:
        return [1.0 * first - other for other in others]
    if name == "divide":
        return others
    if name in _SINGULAR_WHERE_ZERO:
        return [_SINGULAR_WHERE_ZERO[name](first)]
    if name == "power" and np.ndim(others[0]) == 0 and others[0] in range(_LARGE_ARGUMENT):
        return []
    return list(arguments)


def is_rounded(values: NDArray[Any]) -> bool:
    """Whether some doubles use their last bits, unlike whole numbers or a binary grid's points."""
    if values.dtype.char not in "dD":
        return False
    finite = np.ascontiguousarray(values[np.isfinite(values)])
    return bool((finite.view(np.int64) % 2**_SPARE_BITS).any())


class _Watched(np.ndarray[Any, Any]):
    """An array that reports to a tape what is done with it."""

    tape: Tape

    def __array_finalize__(self, source: Any) -> None:
        self.tape = source.tape if isinstance(source, _Watched) else Tape(0)

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        options = {name: _plain(value) for name, value in options.items()}
        if method == "__call__":
            return self.tape.watched(self.tape.step(ufunc, inputs, options))
        self.tape.is_complete = False
        return self.tape.watched(getattr(ufunc, method)(*map(_plain, inputs), **options))

    def __array_function__(self, func: Any, types: Any, args: Any, kwargs: Any) -> Any:
        if func in _INVERTING and args and np.ndim(args[0]) > 2:
            self.tape.has_inverse = True
            self.tape.note(np.linalg.svdvals(_plain(args[0]))[..., -1] ** 2)
        result = super().__array_function__(func, types, args, kwargs)
        if type(result) is np.ndarray and func not in _TRANSPARENT:
            self.tape.is_complete = False
        return self.tape.watched(result)


def _plain(value: Any) -> Any:
    """The same array, or tuple of arrays, without its tape."""
    if isinstance(value, tuple):
        return tuple(map(_plain, value))
    return value.view(np.ndarray) if isinstance(value, _Watched) else value

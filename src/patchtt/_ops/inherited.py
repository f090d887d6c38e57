"""What the errors of its operands do to a result: `report.inherited_error` and its warning.

An operand's `report.error` is one relative figure. `log_errors` turns it into an error in each of
the three norms, and `LocalError` into one at given points. Each operation then works out an
`Effect` for each operand, and `with_effects` adds them up and warns. Only the operand's own `error`
counts and never what it inherited, so nothing accumulates in a loop. A call that merely selects
values, or stores them in another form, hands on the error that they had as `earlier_error`.

This file has the rules of the linear and bilinear operations, which need only the norms of their
operands and of their result. Those of element-wise functions are in `elementwise/inherited.py`, and
those of formulas in `_formula/inherited.py`. Sizes and errors are held as logarithms, since a train
can have values beyond floating point.
"""

import math
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import replace
from typing import Any, Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._grid.affine import span_in
from .._grid.chain import chain_of
from .._grid.codes import coding_of, points_on
from .._grid.digit_grid import joint_grid
from .._grid.variables import Listed, Variable
from .._linalg.norms import LARGEST, MEAN, MEAN_SLACK, RMS, NormArray
from .._patches.patched_tt import PatchedTT, have_values, values_at
from .._sampling.points import uniform_points
from .._tt.cores import max_bond
from .._util.threads import cached_property
from .exact import in_numpy, rescaled_in_numpy
from .extremes import feature_points
from .operands import warning_level

#: An error below this is one of rounding. No `rtol` brings an operand's error lower.
MERE_ROUNDING = 1e-13
#: The mean error seldom takes more than this multiple of the reported one, of `MEAN_SLACK` allowed.
MEAN_EXCESS = 40
# An SVD leaves errors whose largest is some times their share of the largest value.
_LARGEST_EXCESS = 4
_MAX_ANCHORS = 256  # Points on tall peaks. Each point of interest is compared with all of them.
#: Few entries of a factor count if its largest is this many times its RMS.
SPARSE = 30
_COHERENCE = 30  # In a long sum, the errors of an SVD add up to this factor more than noise does.
_PRODUCT_POINTS = 1024  # Random points, for the mean modulus of the product of two factors.
_MARGIN = 10  # The advice in a warning aims this far below the level of the warning.

_is_inner = ContextVar("is_inner", default=False)


class Effect(NamedTuple):
    """What the error of one operand does to a result."""

    #: The operand as a message calls it, such as "the first operand".
    name: str
    operand: PatchedTT
    #: The relative error that it causes.
    error: float
    #: The factor in that error which counts for no warning, because a sum cancels by design or a
    #: bound assumes that all its errors have one sign. It is infinite if the call never warns.
    cancellation: float = 1.0

    def at_worst(self, error: float) -> "Effect":
        """The effect with a larger `error` that is possible but rare, and so adds to no warning."""
        if not 0 < self.error < error:
            return self
        return self._replace(error=error, cancellation=self.cancellation * error / self.error)


def operand_names(count: int) -> list[str]:
    """What a message calls the operands of a call."""
    if count == 1:
        return ["its operand"]
    if count == 2:
        return ["the first operand", "the second operand"]
    return [f"operand {number}" for number in range(1, count + 1)]


@contextmanager
def inner_steps() -> Iterator[None]:
    """Follow no errors in the calls made here, whose operands and results the user never sees."""
    token = _is_inner.set(True)
    try:
        yield
    finally:
        _is_inner.reset(token)


def has_inherited(result: Any, operands: Sequence[PatchedTT]) -> bool:
    """Whether a `result` is a finished collection with values, and some operand has an error."""
    return (
        isinstance(result, PatchedTT)
        and not _is_inner.get()
        and not result.failure
        and any(operand.patches and operand.known_error for operand in operands)
        and have_values(result, *operands)
    )


def with_effects(
    result: PatchedTT, effects: Sequence[Effect], over: Collection[str] = ()
) -> PatchedTT:
    """The `result` with the sum of the `effects` in its report, and a warning if that is large.

    A result without patches may vanish by symmetry. Its relative error is 1, and it does not warn.
    The operation sums `over` some variables, if any.
    """
    if _is_inner.get():
        return result
    if result.pointwise:
        effects = [_at_one_point(result, effect, over) for effect in effects]
    total = sum(effect.error for effect in effects)
    total = total if result.patches else float(total > 0)
    report = replace(result.report, inherited_error=max(total, result.report.inherited_error))
    warning = result.warning
    if not warning and is_alarming(result, effects):
        worst = max(effects, key=lambda effect: _alarm(result, effect))
        warning = _advice(worst, total, _MARGIN * sum(_alarm(result, e) for e in effects))
    return replace(result, report=report, warning=warning)


def _at_one_point(result: PatchedTT, effect: Effect, over: Collection[str]) -> Effect:
    """The `effect` on a pointwise `result`, if its operand keeps only the Frobenius bound.

    The whole error of an SVD may then lie on one narrow feature. The rules assume it spread out,
    which a sum `over` some variables makes true along those.
    """
    operand = effect.operand
    if operand.pointwise or operand.known_error < MERE_ROUNDING or not operand.patches:
        return effect
    log_points = min(
        log_count(each, set(each.grid.names) - set(over)) for each in (operand, result)
    )
    errors = log_errors(operand)
    gain = ratio(errors[RMS] + log_points / 2, errors[LARGEST])
    return effect.at_worst(min(gain * effect.error, 1.0))


def is_alarming(result: PatchedTT, effects: Sequence[Effect]) -> bool:
    """Whether the `effects` leave under half of the digits of a `result` that is not zero."""
    return bool(result.patches) and sum(_alarm(result, effect) for effect in effects) > 1


def _alarm(result: PatchedTT, effect: Effect) -> float:
    """The effect as a multiple of the level at which it warns."""
    operand = effect.operand
    if not operand.report.converged:  # A partial result has come with an exception.
        return 0.0
    level = warning_level(result.rtol or operand.rtol, result.dtype)
    if operand.known_error > warning_level(operand.rtol, operand.dtype):
        # The user has cut its bonds, or has been told already. Only a further loss is news.
        level = max(level, math.sqrt(operand.known_error), _MARGIN * operand.known_error)
    return effect.error / effect.cancellation / level if effect.cancellation < math.inf else 0.0


def _advice(effect: Effect, total: float, factor: float) -> str:
    """The warning of a `total` error, which needs that of one operand lowered by a `factor`."""
    error = effect.operand.known_error
    size = "the result may have no digit"
    if total < 1:
        size = f"the result's relative error may be {total:.1g}"
    cause = f"{size}, since {effect.name} is known only to {error:.1g} of its size."
    is_single = np.finfo(effect.operand.dtype).bits == 32
    if error / factor < MERE_ROUNDING / 10:
        return (
            f"{cause} It would have to be {rounded(factor)} times more accurate, which no rtol "
            "gives: interpolate the result from its formula, or use a smaller domain."
        )
    if error > _MARGIN * effect.operand.rtol > 0:
        return (
            f"{cause} That is far above its own rtol, as after a derivative or a slice. It has to "
            f"be {rounded(factor)} times more accurate, so tighten what it was computed from."
        )
    rtol = 10.0 ** math.floor(math.log10(error / factor))
    precision = " in double precision" if is_single else ""
    return (
        f"{cause} Make it {rounded(factor)} times more accurate, with rtol={rtol:.0e}{precision}."
    )


def rounded(factor: float) -> str:
    """A factor with one significant digit, written out if it is short."""
    return f"{float(f'{factor:.0e}'):,.0f}" if factor < 1e6 else f"{factor:.0e}"


# The error of an operand


def log_errors(operand: PatchedTT) -> NormArray:
    """The logarithms of the three norms of an operand's error."""
    if not operand.known_error or not operand.patches:
        return np.full(3, -np.inf)
    largest, mean, rms = operand.sizes.logs + math.log(operand.known_error)
    if not operand.pointwise:
        return np.array([largest + math.log(_LARGEST_EXCESS), rms, rms])
    mean = min(mean + math.log(MEAN_EXCESS), largest)
    return np.array([largest, mean, (largest + mean) / 2])  # The last is Hölder's inequality.


def relative_to(result: PatchedTT, errors: NormArray) -> float:
    """An error whose norms have the logarithms `errors`, as an rtol in the `result`'s contract."""
    ratios = np.array(list(map(ratio, errors, result.sizes.logs))) / (1, MEAN_SLACK, 1)
    return float(ratios.max() if result.pointwise else ratios[RMS])


def ratio(log_error: float, log_size: float) -> float:
    """An error over a size, from their logarithms. It is finite, and 1 if only the size is 0."""
    if -math.inf in (log_error, log_size):
        return float(log_error > -math.inf)
    return math.exp(min(log_error - log_size, 100.0))


def log_product(a: NormArray, b: NormArray) -> NormArray:
    """Hölder's bound |A B| <= min(|A| max|B|, max|A| |B|), from and as logarithms of the norms.

    Either argument may have a row for each of several functions.
    """
    return np.minimum(a + b[..., LARGEST, None], a[..., LARGEST, None] + b)


def has_no_cancellation(source: PatchedTT) -> bool:
    """Whether each value is one product, or a sum of positive ones, and so has all its digits."""
    return all(
        max_bond(cores) == 1 or all(np.isrealobj(core) and core.min() >= 0 for core in cores)
        for _, cores in in_numpy(source).patches
    )


class LocalError:
    """The error of an `operand` at single points, relative to its largest modulus.

    It is the reported error e everywhere, with three exceptions:

    - The small values of a train without cancellation are as accurate as its large ones.
    - A derivative knows the error of each of its regions.
    - Beside a tall peak, an error cannot be e on much of the grid. If it fills a box around the
      peak that is the share v of the grid, the mean bound holds it to e b / v, where b is
      `MEAN_SLACK` times the mean over the largest modulus. The Frobenius bound holds it to
      e b / sqrt(v), with the root mean square for b.
    """

    def __init__(self, operand: PatchedTT) -> None:
        self._operand = operand
        self._error = ratio(log_errors(operand)[LARGEST], operand.sizes.logs[LARGEST])
        logs, is_pointwise = operand.sizes.logs, operand.pointwise
        background = MEAN_SLACK * ratio(logs[MEAN], logs[LARGEST])
        #: The b of the class's docstring, or 1 if there is no tall peak.
        self._background = min(background if is_pointwise else ratio(logs[RMS], logs[LARGEST]), 1.0)
        if not is_pointwise and self._background * SPARSE > 1:  # It has no peak worth a search.
            self._background = 1.0
        self._power = 1.0 if is_pointwise else 0.5

    @cached_property
    def anchors(self) -> dict[str, NDArray[Any]]:
        """The positions of some points on its tall peaks, from the highest. There may be none."""
        operand = self._operand
        codes = operand.sizes.tops[:, :0]
        if self._background < 1:
            codes = np.hstack([operand.sizes.tops, feature_points(operand)])
            moduli = abs(values_at(rescaled_in_numpy(operand), codes, codes.shape[1:]))
            tall = np.argsort(-moduli)[: (moduli >= self._background * moduli.max()).sum()]
            codes = codes[:, tall[:: len(tall) // _MAX_ANCHORS + 1]]
        return dict(zip(operand.grid.names, coding_of(operand.grid).positions(codes), strict=True))

    def at(self, positions: Mapping[str, NDArray[Any]], moduli: NDArray[Any]) -> NDArray[Any]:
        """The errors at some points, where the operand has these relative `moduli`.

        The `positions` may leave out variables. A point then stands for a slice along those.
        """
        operand = self._operand
        if operand.known_error < MERE_ROUNDING and has_no_cancellation(operand):
            return self._error * moduli
        names = [name for name in operand.grid.names if name in positions]
        if operand.error_shares:
            shares = np.zeros(moduli.shape)
            for region, share in operand.error_shares:
                is_inside = np.ones(moduli.shape, bool)
                for name in names:
                    first, last = span_in(operand.grid, name, region)
                    is_inside &= (first <= positions[name]) & (positions[name] <= last)
                shares = np.maximum(shares, share * is_inside)
            return self._error * shares
        if self._background == 1 or not names:
            return np.full(moduli.shape, self._error)
        widths = 0.0  # Of the box around each anchor that reaches each point, over the grid's.
        for name in names:
            length = operand.grid.variables[name].length
            here, there = (
                (each[name] / length).astype(float) for each in (positions, self.anchors)
            )
            widths = widths + np.minimum(2 * abs(here[:, None] - there), 1.0) / len(names)
        volumes = np.min(widths, axis=1) ** (len(operand.grid.names) * self._power)
        shares = self._background / np.maximum(volumes, max(self._background, 1e-300))
        # The second term stands for peaks that have no anchor.
        return self._error * np.minimum(shares + MEAN_SLACK * moduli, 1.0)


# The rules of the linear and bilinear operations. Each takes the result of an operation, which may
# also be a number, and returns it with its inherited error.


def unchanged(result: PatchedTT, source: PatchedTT) -> PatchedTT:
    """The `result`, which is the `source` in another form, with the same relative error."""
    if result.failure or not source.patches:
        return result
    effect = Effect("its operand", source, source.known_error)
    if has_inherited(result, [source]):
        effect = effect.at_worst(_of_kept_values(result, source))
    return with_effects(replace(result, earlier_error=source.known_error), [effect])


def _of_kept_values(result: PatchedTT, source: PatchedTT) -> float:
    """A bound on the relative Frobenius error of a `result` that keeps values of the `source`.

    Without the pointwise bounds, those values may hold the whole error. With them, they may all
    have the largest. That matters since `interpolate` does not bound the Frobenius error itself.
    """
    errors, size = log_errors(source), result.sizes.logs[RMS]
    log_share = log_count(result, result.grid.names) - log_count(source, source.grid.names)
    in_all = ratio(errors[RMS] - min(log_share, 0.0) / 2, size)
    if source.known_error < MERE_ROUNDING:
        return 0.0
    if not source.pointwise:
        return min(in_all, 1.0)
    at_each = ratio(errors[LARGEST], size)
    beside_a_peak = MEAN_EXCESS * ratio(errors[LARGEST], result.sizes.logs[LARGEST])
    return min(in_all, at_each, beside_a_peak, 1.0)


def selected(result: Any, source: PatchedTT, fixed: Mapping[str, int] | None = None) -> Any:
    """For some of the `source`'s values, such as those at the `fixed` positions of some variables.

    They keep their errors, and may be far smaller than the largest. If they are mere rounding
    errors, the source most likely vanishes there, as on a boundary, and that gives no warning.
    """
    if not has_inherited(result, [source]):
        return result
    share = ratio(result.sizes.logs[LARGEST], source.sizes.logs[LARGEST])
    positions = {name: np.array([position], object) for name, position in (fixed or {}).items()}
    error = LocalError(source).at(positions, np.array([share]))[0] / share if share else 1.0
    # The next call applies the excess of an SVD's largest error again.
    handed_on = error if source.pointwise else error / _LARGEST_EXCESS
    result = replace(result, earlier_error=min(handed_on, 1.0))
    vanishes = share < 100 * np.finfo(source.dtype).eps
    effect = Effect("its operand", source, error, math.inf if vanishes else 1)
    return with_effects(result, [effect.at_worst(_of_kept_values(result, source))])


def summed(
    result: Any, source: PatchedTT, names: Collection[str], kind: Literal["sum", "mean", "integral"]
) -> Any:
    """For a whole or a running sum along the variables `names`, with weights of some `kind`.

    The errors may all have one sign. Sums often cancel by design, so there is no warning.
    """
    if not has_inherited(result, [source]):
        return result
    log_weight = log_count(source, names) if kind == "sum" else 0.0
    if kind == "integral":
        log_weight = sum(math.log(_total_weight(source.grid.variables[name])) for name in names)
    errors, sizes = log_errors(source) + log_weight, result.sizes.logs
    norms = [LARGEST, MEAN] if source.pointwise else [RMS]
    error = min(ratio(errors[norm], sizes[norm]) for norm in norms)
    return with_effects(result, [Effect("its operand", source, error, math.inf)])


def _total_weight(variable: Variable) -> float:
    return (
        float(abs(variable.nodes.weights).sum())
        if isinstance(variable, Listed)
        else variable.extent
    )


def traced(result: Any, source: PatchedTT, rows: Collection[str]) -> Any:
    """For the trace of the matrices with these `rows`, which is a sum of a few of their entries."""
    if not has_inherited(result, [source]):
        return result
    error = log_errors(source)[LARGEST] + log_count(source, rows)
    error = ratio(error, result.sizes.logs[LARGEST])
    return with_effects(result, [Effect("its operand", source, error, math.inf)])


def transformed(result: PatchedTT, source: PatchedTT, names: Collection[str]) -> PatchedTT:
    """For a Fourier transform along `names`. It keeps the relative error in the Frobenius norm.

    The errors may also add up at one frequency. That is a sum, and does not count for a warning.
    """
    if not has_inherited(result, [source]):
        return result
    # Over n points, the root mean square grows by sqrt(n) times the normalisation. One frequency
    # can collect n times the mean error, and no mean is above the root mean square.
    _, mean, rms = log_errors(source) + result.sizes.logs[RMS] - source.sizes.logs[RMS]
    error = relative_to(result, np.array([mean + log_count(source, names) / 2, rms, rms]))
    cancellation = max(error / source.known_error, 1.0)
    return with_effects(result, [Effect("its operand", source, error, cancellation)])


def contracted(
    result: Any,
    first: PatchedTT,
    second: PatchedTT,
    over: Collection[str],
    *,
    is_convolution: bool = False,
) -> Any:
    """The `result` with the errors of its factors `first` and `second`, by `effects_of_factors`.

    It is their product summed `over` some variables, or their convolution along those.
    """
    if not has_inherited(result, [first, second]):
        return result
    effects = effects_of_factors(result, first, second, over, is_convolution=is_convolution)
    return with_effects(result, effects, over)


def effects_of_factors(
    result: PatchedTT,
    first: PatchedTT,
    second: PatchedTT,
    over: Collection[str],
    *,
    is_convolution: bool,
) -> list[Effect]:
    """The effect of each factor on the `result` of `contracted`, whose sums have n terms.

    If the errors of A have one sign they add up to n mean|e(A)| mean|B|, and if they are noise, to
    sqrt(n) rms(e(A)) rms(B). The first is the figure for pointwise results. The errors of an SVD
    are nearly orthogonal to the function, and behave like the second.

    Terms of both signs cancel by design, so two causes remain for a warning: a stencil, whose few
    entries cancel, and factors of which one is small wherever the other is large.
    """
    log_points, sizes = log_count(first, over), result.sizes.logs
    factors, effects = (first, second), []
    is_sparse = any(ratio(*each.sizes.logs[[LARGEST, RMS]]) > SPARSE for each in factors)
    for name, operand, other in zip(operand_names(2), factors, factors[::-1], strict=True):
        reported = operand.known_error
        log_gains = operand.sizes.logs + other.sizes.logs + log_points * np.array([1, 1, 0.5])
        as_noise = reported * max(ratio(log_gains[RMS], sizes[RMS]), 1.0)
        log_total = log_errors(operand)[MEAN] + other.sizes.logs[MEAN] + log_points
        of_one_sign = ratio(log_total, sizes[MEAN])
        if not result.pointwise:
            of_one_sign = min(of_one_sign, _COHERENCE * as_noise)
        effect = Effect(name, operand, max(of_one_sign, as_noise))
        # The part of the effect that is left without any cancellation by design.
        unexcused = as_noise if is_sparse else reported
        if result.pointwise and not is_convolution and is_alarming(result, [effect]):
            log_moduli = max(_log_mean_product(first, second) + log_points, sizes[MEAN])
            unexcused = max(unexcused, reported * ratio(log_gains[MEAN], log_moduli))
        if unexcused:
            effect = effect._replace(cancellation=max(effect.error / unexcused, 1.0))
        effects.append(effect)
    return effects


def log_count(source: PatchedTT, names: Collection[str]) -> float:
    """The logarithm of the number of points along those of the `names` that the `source` has."""
    variables = source.grid.variables
    return sum(math.log(variables[name].length) for name in variables if name in names)


def _log_mean_product(first: PatchedTT, second: PatchedTT) -> float:
    """The logarithm of the mean modulus of the product, on random points of all variables."""
    grid = joint_grid(first.grid, second.grid)
    codes = uniform_points(chain_of(grid), _PRODUCT_POINTS, np.random.default_rng(0))
    product, log_scale = np.ones(_PRODUCT_POINTS), 0.0
    for factor in (first, second):
        rescaled = rescaled_in_numpy(factor)
        points = points_on(factor.grid, grid, codes)
        product *= abs(values_at(rescaled, points, product.shape))
        log_scale += factor.sizes.logs[RMS] - rescaled.sizes.logs[RMS]
    return math.log(product.mean()) + log_scale if product.any() else -math.inf

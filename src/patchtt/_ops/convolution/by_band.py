"""A circular convolution on as few coarse digits as the product of the two spectra needs.

That product falls off twice as fast as each, so neither function has to be resolved. A leading
variable with sites of its own, such as a Matsubara frequency, stays in a small basis. Three checks
bound the error: a second sampling at other fine digits, exact coefficients that see what lies
between the samples, and probes of what each basis leaves out.
"""

import logging
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..._budget.ledger import ErrorLedger
from ..._budget.target import Result, Target
from ..._grid.digit_grid import DigitGrid, digit_direction, subgrid
from ..._grid.projector import Projector
from ..._linalg.norms import NormArray
from ..._patches.patch import Patch
from ..._patches.patched_tt import with_patches
from ..._tt.cores import Cores, add, real_part, scaled
from ..._tt.scale import times_power_of_two
from ..._util.memory import memory_shortage
from ..exact import in_numpy
from ..linear import compress
from .problem import Problem, as_rtol
from .spectra import (
    Factors,
    Spectra,
    frequencies_of,
    gaussian,
    norms_of,
    phases,
    product_of,
    sharp_and_smooth,
)
from .upsampling import cut_for, train_of

_log = logging.getLogger("patchtt")

_LONGEST_LEAD, _FIRST_POINTS, _MOST_ENTRIES = 2**15, 2**12, 2**26
_TIGHTEST, _HOPE = 1e-11, 0.01
# Of the tolerance: for the factors' bases, the coarse grid, the product's basis, and the train.
_BASES, _COARSE, _PRODUCT, _TRAIN = 0.12, 0.3, 0.1, 0.2
# For dropping the high frequencies of the last vectors of a basis, if it has more than a few.
_SPLIT, _FEW = 0.04, 8
_PROBES, _MARGIN, _EXACT = 2, 1.5, 12
# The second sampling moves by such shares of the coarse step, so that no alias keeps its phase.
_MOVES = (0.38, 0.27, 0.6, 0.45, 0.7)


def leading_variable(grid: DigitGrid) -> str | None:
    """The one that has the first sites to itself, if it is short enough to write out."""
    name = grid.sites[0][0][0]
    sites = subgrid(grid, [name]).sites
    is_own = len(grid.names) > 1 and grid.sites[: len(sites)] == sites
    return name if is_own and grid.variables[name].length <= _LONGEST_LEAD else None


class _Side(NamedTuple):
    spectra: Spectra
    #: At each frequency, the norm of the error from the basis, and of that from the coarse grid.
    errors: NDArray[np.float64]
    #: What the samples miss: of a low frequency, and of the squared norm.
    missed: float
    missed_square: float


def by_band(problem: Problem, target: Target) -> Result | None:
    (first, kernel, readings), grid = problem, problem.first.grid
    is_plain = first.backend == "numpy" and problem.sums_all and kernel.grid.sites == grid.sites
    if not is_plain or not all(map(problem.is_circular, readings)) or target.rtol < _TIGHTEST:
        return None
    lead = leading_variable(grid)
    both = [Factors(in_numpy(own), lead, 1e-3 * _BASES * target.rtol) for own in (first, kernel)]
    rest, offset = both[0].grid, readings[lead].offset if lead else 0
    shifts = [
        readings[name].offset % own.length / own.length for name, own in rest.variables.items()
    ]
    side, rtol = _first_side(rest), _BASES * target.rtol
    most = min(problem.worth, _MOST_ENTRIES)
    while True:
        shape = [_coarse_length(rest, name, side) for name in rest.names]
        entries = math.prod(shape) * max(own.basis(rtol).shape[1] for own in both)
        cut = cut_for(rest, shape)
        if entries > most or memory_shortage(64 * entries) or rtol < 1e-15:
            return None
        f, g = (_sample(own, shape, rtol, number) for number, own in enumerate(both))
        g.spectra.arrays[:] *= phases(shape, shifts).ravel()
        product, own_error = product_of(
            f.spectra, g.spectra, offset, shape, target._replace(rtol=_PRODUCT * target.rtol)
        )
        sizes = product.sizes(shape)
        bases, coarse = (as_rtol(own, sizes, target) for own in _errors(f, g, shape))
        del f, g
        _log.info(
            "a convolution on %s points has the errors %.1e, %.1e",
            (len(product.arrays), *shape),
            bases,
            coarse,
        )
        if bases + coarse <= (_BASES + _COARSE) * target.rtol and cut is not None:
            break
        del product
        if bases > _BASES * target.rtol:
            rtol *= min(_BASES * target.rtol / bases, 1 / 1.5) / 1.5
        if coarse > _COARSE * target.rtol or cut is None:
            if tuple(shape) == rest.shape:
                return None
            # Doubling at best squares the error, so a size that is sure to fail is passed over.
            leaps = _HOPE * coarse**2 > target.rtol and entries * 4 ** len(shape) <= most
            side *= 4 if leaps else 2
    spent = bases + coarse + own_error
    if own_error > _PRODUCT * target.rtol:
        return None
    return _as_result(problem, target, product, shape, sizes, spent)


def _first_side(grid: DigitGrid) -> int:
    return 2 ** (int(math.log2(_FIRST_POINTS)) // len(grid.names))


def _coarse_length(grid: DigitGrid, name: str, side: int) -> int:
    """A step of 2 leaves no room for a second sampling that differs in every alias."""
    variable = grid.variables[name]
    can_thin = set(variable.radices) == {2} and digit_direction(grid, name) > 0
    return side if can_thin and variable.length >= 4 * side else variable.length


def _sample(factors: Factors, shape: Sequence[int], rtol: float, number: int) -> _Side:
    rng, basis = np.random.default_rng(number), factors.basis(rtol)
    steps = [length // count for length, count in zip(factors.grid.shape, shape, strict=True)]
    offsets = [int(rng.random() * step) for step in steps]
    moves = (_MOVES[(k + 2 * number) % len(_MOVES)] for k in range(len(steps)))
    others = [
        (o + round(m * step)) % step for o, m, step in zip(offsets, moves, steps, strict=True)
    ]
    spectra = Spectra(basis, factors.spectra(basis.conj().T, shape, offsets))
    # Random combinations of what the basis leaves out, and of what it holds.
    count = min(_PROBES, factors.length)
    inside = gaussian(rng, count, basis.shape[1]) if factors.length > 1 else np.ones((1, 1))
    outside = gaussian(rng, count, factors.length)
    rows = np.vstack([outside - outside @ basis @ basis.conj().T, inside @ basis.conj().T])
    again = factors.spectra(rows, shape, others)
    norms = spectra.norms()
    picks = np.append(
        0, rng.choice(len(norms), _EXACT, p=(norms + 1e-300) / (norms + 1e-300).sum())
    )
    places = zip(shape, np.unravel_index(picks, shape), strict=True)
    exact_ = factors.exactly(rows, np.array([frequencies_of(n)[own] for n, own in places]))
    missed = _MARGIN * float(norms_of(exact_ - again[:, picks]).max())
    again[count:] -= inside @ spectra.arrays
    errors = _MARGIN * np.array([norms_of(again[:count]), norms_of(again[count:])])
    held = factors.norm**2 - float(errors[0] @ errors[0]) / _MARGIN**2
    is_whole = max(steps) == 1
    return _Side(
        spectra,
        errors,
        0.0 if is_whole else missed,
        0.0 if is_whole else abs(float(norms @ norms) - held),
    )


def _errors(f: _Side, g: _Side, shape: Sequence[int]) -> NDArray[np.float64]:
    """The largest and the root mean square error: from the bases, and from the coarse grid."""
    total, count = np.zeros((2, 2)), len(f.spectra.basis)
    for own, other in ((f, g), (g, f)):
        norms, peaks = other.spectra.norms(), other.spectra.peaks()
        total[:, 0] += own.errors @ norms
        total[:, 1] += np.linalg.norm(own.errors * peaks, axis=1) / math.sqrt(count)
        # A narrow feature adds a copy of the other function.
        total[1] += own.missed * np.array(
            [other.spectra.largest_norm(shape), np.linalg.norm(peaks) / math.sqrt(count)]
        )
    # With one in the other function too, it adds a narrow peak.
    total[1] += math.sqrt(f.missed_square * g.missed_square) * np.array([1, min(shape) ** -0.5])
    return total


def _as_result(
    problem: Problem,
    target: Target,
    product: Spectra,
    shape: Sequence[int],
    sizes: NormArray,
    spent: float,
) -> Result | None:
    grid, lead = problem.first.grid, leading_variable(problem.first.grid)
    rest, parts, trains = grid.without([lead or ""]), [(product, shape)], list[Cores]()
    small = [_coarse_length(rest, name, _first_side(rest)) for name in rest.names]
    # The noise of the operands fills most of a large basis, but only at the lowest frequencies.
    if (
        len(product.arrays) > _FEW
        and _FEW * math.prod(small) < math.prod(shape)
        and cut_for(rest, small) is not None
    ):
        own = target._replace(rtol=_SPLIT * target.rtol)
        sharp, smooth, error = sharp_and_smooth(product, shape, small, sizes, own)
        parts, spent = (
            [(sharp, shape), (smooth, small)][: 1 + bool(len(smooth.arrays))],
            spent + error,
        )
    for (part, own_shape), share in zip(parts, (_TRAIN, _TRAIN / 5), strict=False):
        built = train_of(
            grid, lead, part, own_shape, sizes, target._replace(rtol=share * target.rtol)
        )
        if built is None:
            return None
        trains, spent = [*trains, built[0]], spent + built[1]
    cores = add(trains)
    cores = real_part(cores) if problem.first.dtype.kind != "c" else cores
    count = math.prod(rest.shape)  # The spectra were means.
    power = count.bit_length() - 1
    cores = times_power_of_two(scaled(cores, count / 2**power), power)
    whole = with_patches(in_numpy(problem.first), [Patch(Projector(), cores)])
    ledger = ErrorLedger(target.rtol, spent)
    result = compress(whole, target._replace(rtol=ledger.remaining))
    ledger.charge(result.report.error)
    return Result(result.patches, ledger.total, result.failure)

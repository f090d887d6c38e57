"""A forecast of the size of a result, from one sweep that follows its bonds to the finest scale.

A jump or a kink along a curve has no low rank: its bonds double from each scale to the next, and
every split leaves parts that have to be split again. Refinement would take minutes to reach a limit
on the size. Its first levels do not tell such input from a ridge of finite width, whose growth
ends further on. So `forecast` goes down to those scales, at about the cost of one attempt.

It is a sweep of cross interpolation that keeps no cores. Where a bond passes the cap, refinement
would split the region. The sweep instead goes on in one part, which it picks with the probability p
that a pivot lies there. The part then stands for 1 / p times as many regions as its parent did.
That is Knuth's estimate of the size of a tree, with importance sampling: a uniform choice of parts
would soon leave the curve, while the pivots stay on it. Features that the random columns miss are
lost for good, so the estimate tends to be low.

The size of a result grows at most in proportion to the cap. `find_excess` therefore starts with a
small cap, which is cheap and clears most input, and doubles it up to that of the refinement.
"""

import bisect
import itertools
import math
import operator
import statistics
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._grid.chain import Chain
from .._grid.codes import all_pairs
from .._grid.digit_grid import Digit, DigitGrid
from .._grid.projector import Projector, intersection, split
from .._grid.split_order import SplitOrder, next_digits
from .._linalg.prrlu import Cutoff, prrlu
from .._sampling.sampler import BYTES_PER_SAMPLE, Sampler
from .._tci.tci import Tolerance
from .._util.memory import available_memory

#: The regions in a `RegionSample`.
SAMPLE_SIZE = 8
_SMALL_CAPS = (32, 64)  # These are tried before the cap of the refinement.
_TRIES = 2  # Sweeps for each cap, since one may lose the curve.
_COLUMNS_PER_RANK = 8  # With fewer, rows of a jump look alike, and each scale loses some of them.
_EXTRA_COLUMNS = 32  # These find the features while the rank is still small.
_MAX_BLOCK_ENTRIES = 2**21  # A sweep ends at a site so wide that this leaves too few columns.
_ABOVE_ROUNDING = 16  # Pivots below this many rounding errors of the samples do not count.
_MARGIN = 2  # A forecast is trusted to within this factor.
_NEARLY_FULL = 0.9  # Rows count as independent if the rank is this share of their number.
_PATCHES_OF_NO_PLATEAU = 6  # Bonds that call for this many parts do not level off below the cap.
_BLOCKS_PER_TRAIN = 4  # The largest block of samples has about this many times a train's entries.
_FULL_SITES = 3  # Along a curve, fewer sites in a row have independent rows.


class Subject(NamedTuple):
    """A function on a region, and the rule by which refinement would split it."""

    region: Projector
    #: Gives a sampler of the function on any part of the region.
    sampler_on: Callable[[Projector], Sampler]
    #: The error allowed at a point.
    tolerance: Tolerance
    order: SplitOrder
    #: The bond at which a region is split.
    cap: int
    #: The same, where a split would not lower the bonds.
    highest_cap: int
    #: Whether the result has to be one train. Its patches under the caps then bound it from below.
    is_one_train: bool = False


class Size(NamedTuple):
    """What a sweep expects of a region, from the sites that it has passed."""

    params: float = 0.0
    patches: float = 0.0
    #: The entries of one train, if the bonds of the patches add up.
    joined_params: float = 0.0
    #: Whether the rows of its last sites were all independent, as if splits did not help.
    has_full_rank: bool = False


class RegionSample(NamedTuple):
    """Some regions that refinement has had to split, drawn at random from all such regions."""

    subjects: Sequence[Subject]
    #: The number of regions for which each stands.
    weight: float
    #: The same if the regions that have not been tried yet are like those that have.
    likely_weight: float


def find_excess(
    sample: RegionSample, limits: tuple[int, int], rng: np.random.Generator
) -> str | None:
    """Why the regions cannot keep the `limits` on parameters and patches, if that is all but sure.

    Each cap takes another region and another path, and all of them have to show an excess.
    """
    max_params, max_patches = limits
    free = available_memory()
    # Patches only have to be stored, as doubles. One train is decomposed in blocks of its own size.
    room = min(
        max_params, max(free, 1) / (BYTES_PER_SAMPLE if sample.subjects[0].is_one_train else 8)
    )

    def load(size: Size) -> float:
        return max(size.params / room, size.patches / max_patches)

    subjects = itertools.cycle(sample.subjects)

    def first_excess(cap: int) -> tuple[Subject, Size] | None:
        for subject in itertools.islice(subjects, _TRIES):
            needed = _MARGIN / sample.weight * min(cap / subject.cap, 1)
            for size in forecast(subject, cap, rng):
                if load(size) > needed:
                    return subject, size
        return None

    cap, highest_cap = sample.subjects[0].cap, sample.subjects[0].highest_cap
    if not all(first_excess(small) for small in _SMALL_CAPS if small < cap):
        return None
    if not (excess := first_excess(cap)):
        return None
    subject, size = excess
    # Many plane waves have the same large bonds in every part, and one patch holds them well.
    if size.has_full_rank and highest_cap > cap:
        sizes = forecast(subject, highest_cap, rng)
        if all(each.patches < _PATCHES_OF_NO_PLATEAU for each in sizes):
            return None

    if size.params / room < size.patches / max_patches:
        limit = f"max_patches={max_patches:,}"
    elif room < max_params:
        limit = f"the {free / 2**30:.2g} GiB of free memory"
    else:
        limit = f"max_params={max_params:,}"
    cause = (
        f"the work needs more than {limit}, since its bonds keep growing from scale to scale, as "
        "along a curved jump or kink, and splitting does not lower them enough"
    )
    bits = _bits_that_fit(sample, load, rng)
    return f"{cause}. About {bits} bits for each variable would fit" if bits else cause


def _bits_that_fit(
    sample: RegionSample, load: Callable[[Size], float], rng: np.random.Generator
) -> int:
    """The most bits for each variable at which the `load` stays well below 1; 0 if none do."""
    grid = sample.subjects[0].sampler_on(sample.subjects[0].region).chain.grid

    def load_on(subject: Subject, bits: int) -> float:
        dropped = {digit: 0 for digit in _finer_digits(grid, bits) if digit not in subject.region}
        cap = min(subject.cap, _SMALL_CAPS[0])
        coarse = subject._replace(region=intersection(subject.region, dropped))
        *_, size = Size(), *forecast(coarse, cap, rng)
        if subject.is_one_train:
            return load(Size(_BLOCKS_PER_TRAIN * size.joined_params))
        # Each split along a curve also leaves parts beside it, which are small patches.
        return load(Size(size.params * subject.cap / cap, 3 * size.patches * cap / subject.cap))

    def is_too_fine(bits: int) -> bool:
        mean = statistics.fmean(load_on(subject, bits) for subject in sample.subjects)
        return sample.likely_weight * mean > 1

    return bisect.bisect_left(range(1, (max(grid.shape) - 1).bit_length()), True, key=is_too_fine)


def _finer_digits(grid: DigitGrid, bits: int) -> Iterator[Digit]:
    """The digits that have to go if no variable is to have more than 2**`bits` points."""
    for name, variable in grid.variables.items():
        lengths = itertools.accumulate(variable.radices, operator.mul)
        yield from ((name, k) for k, length in enumerate(lengths) if length > 2**bits)


def forecast(subject: Subject, cap: int, rng: np.random.Generator) -> Iterator[Size]:
    """The size of the patches on a region under a bond `cap`, as it grows from site to site."""
    sampler = subject.sampler_on(subject.region)
    chain, part = sampler.chain, subject.region
    prefixes, pivot_columns = chain.coding.origin({}), rng.random((len(chain.grid.names), cap))
    swept: set[Digit] = set()
    params, patches, full_sites = 0.0, 1.0, 0
    joined_params, joined_bond = 0.0, 1.0
    for site, dim in enumerate(chain.dims[:-1]):
        height = prefixes.shape[1] * dim
        most_rank = min(height, cap)
        width = min(_COLUMNS_PER_RANK * most_rank + _EXTRA_COLUMNS, _MAX_BLOCK_ENTRIES // height)
        if width <= most_rank:
            return
        rows = all_pairs(prefixes, chain.tables[site])
        columns = _next_columns(chain, site, pivot_columns, width, rng)
        swept.update(chain.digits[site])
        values = sampler.block(rows, chain.at_fractions(columns, site + 1, len(chain.dims)))
        allowed = subject.tolerance.at(sampler.scale)
        cutoff = Cutoff(atol=max(allowed, _ABOVE_ROUNDING * sampler.noise))
        while not (basis := prrlu(values, cutoff, cap)).converged:
            digits = next_digits(subject.order, chain.grid, part)
            if not swept.issuperset(digits):  # The sweep cannot follow a split on later sites.
                return
            numbers, _ = chain.coding.separate_digits(rows, digits)
            chosen = rng.choice(numbers[basis.rows])
            share = float(np.mean(numbers[basis.rows] == chosen))
            inside = numbers == chosen
            part = split(chain.grid, part, digits)[chosen]
            rows, values = rows[:, inside], values[inside]
            # There are 1 / share as many patches, whose cores so far have share**2 the entries.
            params, patches = params * share, patches / share
        if not basis.rank:
            return
        full_sites = full_sites + 1 if basis.rank >= _NEARLY_FULL * len(values) else 0
        params += patches * len(values) * basis.rank
        joined_rows = joined_bond * dim
        joined_bond = min(patches * basis.rank, joined_rows, math.prod(chain.dims[site + 1 :]))
        joined_params += joined_rows * joined_bond
        prefixes, pivot_columns = rows[:, basis.rows], columns[:, basis.columns]
        yield Size(params, patches, joined_params, full_sites >= _FULL_SITES)


def _next_columns(
    chain: Chain, site: int, pivots: NDArray[np.float64], count: int, rng: np.random.Generator
) -> NDArray[np.float64]:
    """Random suffixes after a `site`, half of which lie among the `pivots` of the bond before.

    A suffix is given as its fraction of each variable's range, with axes (variable, suffix). In the
    serial layout, the curve within a narrow part meets only a short stretch of the later variables,
    which uniform suffixes would miss.
    """
    radices = dict.fromkeys(chain.grid.names, 1)
    for digit in chain.digits[site]:
        radices[digit[0]] *= chain.grid.radix(digit)
    pivots = pivots * np.array(list(radices.values()))[:, None] % 1
    first, second = (pivots[:, rng.integers(pivots.shape[1], size=count // 2)] for _ in range(2))
    # Up to half their distance beyond a pair, since the pivots do not reach the ends of a stretch.
    among = (first + rng.uniform(-0.5, 1.5, first.shape) * (second - first)) % 1
    return np.hstack([among, rng.random(among.shape)])

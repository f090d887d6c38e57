"""The product of two trains, as an implicit train that is never formed at large bonds.

Both factors lie along one row of slots. A slot has up to four indices: e, which both factors
and the product have; p and q, which only the first or the second factor passes on; and s, which
is summed. The product's site index is (e, p, q).

An *environment* holds k vectors on the product's bond, with axes (k, first bond, second bond).
"""

import math
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import numpy as np

from .._linalg.backend import Array, array_like, transpose
from .._linalg.dense import matmul
from .._util.threads import even_slices, parallel_map
from .cores import Cores
from .rounding import left_orthogonal

_THIN = 32
# A large environment goes in slices of so many entries, which stay in cache and suit threads.
_SLICE = 2**17


class Slot(NamedTuple):
    """The cores on one slot. None stands for a factor whose bond just passes through."""

    #: (left, e, p, s, right)
    first: Array | None
    #: (left, e, s, q, right)
    second: Array | None


class ImplicitProduct(NamedTuple):
    """The slots of a product, by the site they belong to.

    The last slot of a site has its index. Those before it, and those of `tail`, are only summed.
    """

    sites: Sequence[Sequence[Slot]]
    tail: Sequence[Slot]
    #: The environment of either end.
    unit: Array


def as_product(cores: Cores) -> ImplicitProduct:
    """A train as its product with 1."""
    sites = [[Slot(core[:, None, :, None, :], None)] for core in cores]
    return ImplicitProduct(sites, [], array_like(np.ones((1, 1, 1)), cores[0]))


def map_cores(pair: ImplicitProduct, function: Callable[[Array], Array]) -> ImplicitProduct:
    def mapped(slots: Sequence[Slot]) -> list[Slot]:
        return [Slot(*(None if core is None else function(core) for core in s)) for s in slots]

    return ImplicitProduct(list(map(mapped, pair.sites)), mapped(pair.tail), pair.unit)


def left_orthogonal_pair(pair: ImplicitProduct) -> ImplicitProduct:
    """The same product, with all the weight of each factor in its last core."""
    slots = [slot for group in (*pair.sites, pair.tail) for slot in group]
    trains = []
    for side in range(2):
        cores = [core for slot in slots if (core := slot[side]) is not None]
        flat = left_orthogonal([core.reshape(core.shape[0], -1, core.shape[-1]) for core in cores])
        shaped = zip(flat, cores, strict=True)
        trains.append(iter([new.reshape(len(new), *old.shape[1:-1], -1) for new, old in shaped]))

    def replaced(group: Sequence[Slot]) -> list[Slot]:
        return [
            Slot(*(c if c is None else next(trains[k]) for k, c in enumerate(s))) for s in group
        ]

    return ImplicitProduct(list(map(replaced, pair.sites)), replaced(pair.tail), pair.unit)


def extend(environment: Array, slots: Iterable[Slot], *, rightwards: bool) -> Array:
    """Carry an environment across slots. Their indices e, p, q become the slow part of its k."""
    for slot in slots:
        size = math.prod(environment.shape)
        if isinstance(environment, np.ndarray) and size >= 2 * _SLICE and len(environment) > 1:
            carried = _in_slices(environment, slot, rightwards)
        else:
            carried = _extend(environment, slot, rightwards)
        environment = carried.reshape(-1, *carried.shape[-2:])
    return environment


def _in_slices(environment: Array, slot: Slot, rightwards: bool) -> Array:
    one = _extend(environment[:1], slot, rightwards)
    result = np.empty((*one.shape[:3], len(environment), *one.shape[4:]), one.dtype)

    def fill(part: slice) -> None:
        result[:, :, :, part] = _extend(environment[part], slot, rightwards)

    parallel_map(fill, even_slices(len(environment), environment.size // _SLICE))
    return result


def _extend(environment: Array, slot: Slot, rightwards: bool) -> Array:
    """With the axes e, p and q before the environment's."""
    if slot.first is None or not _is_thin(*environment.shape[1:]):
        return _across(environment, slot, rightwards)
    exchanged = Slot(*(c if c is None else transpose(c, (0, 1, 3, 2, 4)) for c in slot[::-1]))
    turned = _across(transpose(environment, (0, 2, 1)), exchanged, rightwards)
    return transpose(turned, (0, 2, 1, 3, 5, 4))


def _is_thin(a: int, b: int) -> bool:
    """Whether the factors should change places: the first meets each a by b vector on its own."""
    return b <= _THIN and a > _THIN + 2 * b


def _across(environment: Array, slot: Slot, rightwards: bool) -> Array:
    """Apply the second factor's core, in one matrix product, and then the first's."""
    (first, second), (count, a, b) = slot, environment.shape
    if second is None:
        carried = environment.reshape(1, 1, 1, count, a, b)
    else:
        # (e, q, near, s, far)
        core = transpose(second, (1, 3, 0, 2, 4) if rightwards else (1, 3, 4, 2, 0))
        e, q, _, _, far = core.shape
        carried = environment.reshape(count * a, b) @ core.reshape(e, q, b, -1)
        carried = carried.reshape(e, 1, q, count, -1, far)
    if first is not None:
        # (e, p, far, near, s)
        core = transpose(first, (1, 2, 4, 0, 3) if rightwards else (1, 2, 0, 4, 3))
        e, p, a = core.shape[:3]
        carried = core.reshape(e, p, 1, 1, a, -1) @ carried
    return carried


def combine(matrix: Array, environment: Array) -> Array:
    """Replace the vectors of an environment by the combinations in the rows of `matrix`."""
    count, a, b = environment.shape
    return matmul(matrix, environment.reshape(count, -1)).reshape(-1, a, b)


def right_end(pair: ImplicitProduct) -> Array:
    return extend(pair.unit, reversed(pair.tail), rightwards=False)


def factor_bonds(pair: ImplicitProduct) -> list[tuple[int, int]]:
    """The two factors' bonds to the right of each site."""
    result, a, b = [], 1, 1
    for slots in pair.sites:
        for first, second in slots:
            a = a if first is None else first.shape[-1]
            b = b if second is None else second.shape[-1]
        result.append((a, b))
    return result


def work_per_vector(pair: ImplicitProduct) -> list[int]:
    """For each site, the multiplications that carry one vector of an environment across it."""
    result, a, b = [], 1, 1
    for slots in (*pair.sites, pair.tail):
        work = 0
        for first, second in slots:
            sizes = [0 if core is None else math.prod(core.shape) for core in (first, second)]
            p, next_a = (1, a) if first is None else first.shape[2::2]
            q, next_b = (1, b) if second is None else second.shape[3:]
            if _is_thin(a, b):
                work += b * sizes[0] + p * next_a * sizes[1]
            else:
                work += a * sizes[1] + q * next_b * sizes[0]
            a, b = next_a, next_b
        result.append(work)
    return [*result[:-2], result[-2] + result[-1]]


def multiply_out(pair: ImplicitProduct) -> list[Array]:
    """The exact product, whose bonds are the products of the factors'."""
    cores, a, b = [], 1, 1
    for slots in pair.sites:
        identity = array_like(np.eye(a * b).reshape(-1, a, b), pair.unit)
        block = extend(identity, slots, rightwards=True)
        left, (_, a, b) = a * b, block.shape
        cores.append(transpose(block.reshape(-1, left, a * b), (1, 0, 2)))
    cores[-1] = cores[-1] @ right_end(pair).reshape(-1, 1)
    return cores

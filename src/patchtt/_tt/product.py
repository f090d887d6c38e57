"""The product of two trains, as an implicit train that is never formed at large bonds.

Both factors lie along one row of slots. A slot has up to four indices: e, which both factors
and the product have; p and q, which only the first or the second factor passes on; and s, which
is summed. The product's site index is (e, p, q). This covers element-wise, outer and matrix
products alike.

An *environment* holds k vectors on the product's bond, with axes (k, first bond, second bond).
Algorithms reach the product through `extend`, which carries an environment across slots at a cost
of k chi^3, where the explicit cores would take k chi^4.
"""

import math
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import numpy as np

from .._linalg.backend import Array, array_like, transpose
from .._linalg.dense import IN_CACHE_ENTRIES, matmul
from .._util.threads import even_slices, parallel_map
from .cores import Cores
from .rounding import left_orthogonal

_THIN_BOND = 32  # Matrix products with this few columns run far below the speed of BLAS.


class Slot(NamedTuple):
    """The cores on one slot. None stands for a factor whose bond just passes through."""

    #: With axes (left, e, p, s, right).
    first: Array | None
    #: With axes (left, e, s, q, right).
    second: Array | None


class ImplicitProduct(NamedTuple):
    """The slots of a product, by the site they belong to.

    The last slot of a site has its index. Those before it, and those of `tail`, are only summed.
    """

    sites: Sequence[Sequence[Slot]]
    tail: Sequence[Slot]
    #: The environment of either end, of shape (1, 1, 1).
    unit: Array


def as_product(cores: Cores) -> ImplicitProduct:
    """A train as its product with 1."""
    sites = [[Slot(core[:, None, :, None, :], None)] for core in cores]
    return ImplicitProduct(sites, [], array_like(np.ones((1, 1, 1)), cores[0]))


def map_cores(pair: ImplicitProduct, function: Callable[[Array], Array]) -> ImplicitProduct:
    """The product with `function` applied to every core, slot by slot from the left."""

    def mapped(slots: Sequence[Slot]) -> list[Slot]:
        return [Slot(*(None if core is None else function(core) for core in s)) for s in slots]

    return ImplicitProduct(list(map(mapped, pair.sites)), mapped(pair.tail), pair.unit)


def left_orthogonal_pair(pair: ImplicitProduct) -> ImplicitProduct:
    """The same product, with the orthogonality centre of each factor in its last core."""
    slots = [list(slot) for group in (*pair.sites, pair.tail) for slot in group]
    for side in range(2):
        cores = {k: core for k, slot in enumerate(slots) if (core := slot[side]) is not None}
        train = [core.reshape(len(core), -1, core.shape[-1]) for core in cores.values()]
        for (k, old), new in zip(cores.items(), left_orthogonal(train), strict=True):
            slots[k][side] = new.reshape(len(new), *old.shape[1:-1], -1)
    replacements = (core for slot in slots for core in slot if core is not None)
    return map_cores(pair, lambda _: next(replacements))


def extend(environment: Array, slots: Iterable[Slot], *, rightwards: bool) -> Array:
    """Carry an environment across slots, which are given in the order in which it meets them.

    The indices e, p and q of each slot become the slow part of the environment's k.
    """
    for slot in slots:
        is_large = isinstance(environment, np.ndarray) and environment.size >= 2 * IN_CACHE_ENTRIES
        carry = _carry_in_slices if is_large and len(environment) > 1 else _carry
        carried = carry(environment, slot, rightwards)
        environment = carried.reshape(-1, *carried.shape[-2:])
    return environment


def _carry_in_slices(environment: Array, slot: Slot, rightwards: bool) -> Array:
    """`_carry`, on a few vectors at a time and on any idle threads."""
    sample = _carry(environment[:1], slot, rightwards)
    result = np.empty((*sample.shape[:3], len(environment), *sample.shape[4:]), sample.dtype)

    def fill(part: slice) -> None:
        result[:, :, :, part] = _carry(environment[part], slot, rightwards)

    parallel_map(fill, even_slices(len(environment), environment.size // IN_CACHE_ENTRIES))
    return result


def _carry(environment: Array, slot: Slot, rightwards: bool) -> Array:
    """An environment beyond one slot, with axes (e, p, q, k, first bond, second bond)."""
    if slot.first is None or not _should_exchange(*environment.shape[1:]):
        return _apply_second_then_first(environment, slot, rightwards)
    exchanged = Slot(*(c if c is None else transpose(c, (0, 1, 3, 2, 4)) for c in slot[::-1]))
    carried = _apply_second_then_first(transpose(environment, (0, 2, 1)), exchanged, rightwards)
    return transpose(carried, (0, 2, 1, 3, 5, 4))


def _should_exchange(first_bond: int, second_bond: int) -> bool:
    """Whether the factors should change places, since the first meets each vector separately."""
    return second_bond <= _THIN_BOND and first_bond > _THIN_BOND + 2 * second_bond


def _apply_second_then_first(environment: Array, slot: Slot, rightwards: bool) -> Array:
    """The second core takes one matrix product for all vectors, and the first one for each."""
    count, a, b = environment.shape
    if slot.second is None:
        carried = environment.reshape(1, 1, 1, count, a, b)
    else:
        # The axes become (e, q, near bond, s, far bond).
        core = transpose(slot.second, (1, 3, 0, 2, 4) if rightwards else (1, 3, 4, 2, 0))
        e, q, _, _, far = core.shape
        carried = environment.reshape(count * a, b) @ core.reshape(e, q, b, -1)
        carried = carried.reshape(e, 1, q, count, -1, far)
    if slot.first is not None:
        # The axes become (e, p, far bond, near bond, s).
        core = transpose(slot.first, (1, 2, 4, 0, 3) if rightwards else (1, 2, 0, 4, 3))
        e, p, far = core.shape[:3]
        carried = core.reshape(e, p, 1, 1, far, -1) @ carried
    return carried


def combine(matrix: Array, environment: Array) -> Array:
    """Replace the vectors of an environment by the combinations in the rows of `matrix`."""
    count, a, b = environment.shape
    return matmul(matrix, environment.reshape(count, -1)).reshape(-1, a, b)


def right_end(pair: ImplicitProduct) -> Array:
    """The environment to the right of the last site, which is the sum over the tail."""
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
            p, next_a = (1, a) if first is None else (first.shape[2], first.shape[4])
            q, next_b = (1, b) if second is None else second.shape[3:]
            if _should_exchange(a, b):
                work += b * sizes[0] + p * next_a * sizes[1]
            else:
                work += a * sizes[1] + q * next_b * sizes[0]
            a, b = next_a, next_b
        result.append(work)
    return [*result[:-2], result[-2] + result[-1]]  # The tail counts with the last site.


def multiply_out(pair: ImplicitProduct) -> list[Array]:
    """The exact product as a train, whose bonds are the products of the factors' bonds."""
    cores, a, b = [], 1, 1
    for slots in pair.sites:
        if len(slots) == 1 and all(core is not None for core in slots[0]):
            core = _kronecker_core(*slots[0])
        else:
            identity = array_like(np.eye(a * b).reshape(-1, a, b), pair.unit)
            block = extend(identity, slots, rightwards=True)
            core = transpose(block.reshape(-1, a * b, *block.shape[1:]), (1, 0, 2, 3))
        left, dim, a, b = core.shape
        cores.append(core.reshape(left, dim, a * b))
    cores[-1] = cores[-1] @ right_end(pair).reshape(-1, 1)
    return cores


def _kronecker_core(first: Array, second: Array) -> Array:
    """The product of the cores of a slot, with axes (left bonds, site, first bond, second bond)."""
    (a, e, p, s, next_a), (b, _, _, q, next_b) = first.shape, second.shape
    rows = transpose(first, (1, 0, 2, 4, 3)).reshape(e, -1, s)
    columns = transpose(second, (1, 2, 0, 3, 4)).reshape(e, s, -1)
    product = (rows @ columns).reshape(e, a, p, next_a, b, q, next_b)
    return transpose(product, (1, 4, 0, 2, 5, 3, 6)).reshape(a * b, -1, next_a, next_b)

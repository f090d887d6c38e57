"""Sums, products, norms and TT rounding of many small trains of one shape at once.

A *stack* is a list of cores with the axes (train, left, site, right). One call of numpy then serves
all trains, where its overhead would be most of the time for each.
"""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from .._util.memory import BATCH_ENTRIES
from .cores import Cores

MIN_STACKED_TRAINS = 8  # Fewer trains do not repay the copy into a stack.
MAX_STACKED_BOND = 32  # With larger bonds, the arithmetic outweighs the overhead of a call.

Stack: TypeAlias = list[NDArray[Any]]


def groups(members: Iterable[Sequence[Cores] | None]) -> list[list[int]]:
    """The numbers of the members that are worth stacking, in groups of equal shapes.

    A member is a list of trains, such as the operands of one patch, or None to be left out.
    """
    members = list(members)
    if len(members) < MIN_STACKED_TRAINS:
        return []
    alike: dict[tuple[int, Any], list[int]] = defaultdict(list)
    for number, trains in enumerate(members):
        if trains and isinstance(trains[0][0], np.ndarray):
            shapes = tuple(core.shape for cores in trains for core in cores)
            alike[len(trains), shapes].append(number)
    result = []
    for (_, shapes), numbers in alike.items():
        left, dim, right = np.array(shapes).T
        if len(numbers) >= MIN_STACKED_TRAINS and right.max() <= MAX_STACKED_BOND:
            step = max(BATCH_ENTRIES // int(left @ (dim * right)), MIN_STACKED_TRAINS)
            result += [numbers[start : start + step] for start in range(0, len(numbers), step)]
    return result


def stacked(trains: Sequence[Cores]) -> Stack:
    """Trains of equal shapes as one stack."""
    return [np.array(cores) for cores in zip(*trains, strict=True)]


def add(stacks: Sequence[Stack]) -> Stack:
    """The exact sum, train by train, with block-diagonal cores."""
    result = []
    for cores in zip(*stacks, strict=True):
        lefts = np.cumsum([0, *(core.shape[1] for core in cores)])
        rights = np.cumsum([0, *(core.shape[3] for core in cores)])
        total = np.zeros((len(cores[0]), lefts[-1], cores[0].shape[2], rights[-1]), cores[0].dtype)
        for k, core in enumerate(cores):
            total[:, lefts[k] : lefts[k + 1], :, rights[k] : rights[k + 1]] = core
        result.append(total)
    result[0] = result[0].sum(axis=1, keepdims=True)
    result[-1] = result[-1].sum(axis=3, keepdims=True)
    return result


def multiply(stacks: Sequence[Stack]) -> Stack:
    """The exact element-wise product of two stacks, whose matrices are Kronecker products."""
    result = []
    for first, second in zip(*stacks, strict=True):
        core = first[:, :, None, :, :, None] * second[:, None, :, :, None, :]
        result.append(core.reshape(len(core), first.shape[1] * second.shape[1], core.shape[3], -1))
    return result


def norms(stack: Stack) -> NDArray[np.float64]:
    """The Frobenius norms of balanced trains, by Gram matrices, which are blind to cancellation."""
    gram = np.ones((len(stack[0]), 1, 1))
    for core in stack:
        count, left, _, right = core.shape
        weighted = (gram @ core.reshape(count, left, -1)).reshape(count, -1, right)
        gram = core.reshape(count, -1, right).conj().mT @ weighted
    return np.sqrt(abs(gram[:, 0, 0]))


def left_orthogonal(stack: Stack) -> Stack:
    """The same trains with their orthogonality centres on the last site."""
    result = list(stack)
    for site, following in enumerate(stack[1:]):
        count, left, dim, right = result[site].shape
        q, r = np.linalg.qr(result[site].reshape(count, -1, right))
        result[site] = q.reshape(count, left, dim, -1)
        product = r @ following.reshape(count, right, -1)
        result[site + 1] = product.reshape(count, -1, *following.shape[2:])
    return result


def truncated(
    stack: Stack, allowed: NDArray[np.float64], noise: NDArray[np.float64]
) -> tuple[list[Cores], NDArray[np.float64]]:
    """The rounded trains and their errors, as from `rounding.truncate_orthogonal`.

    The trains are left-orthogonal, and the norm of each is above its `allowed` error. Each gets
    its own ranks, and is padded with zeros to the largest until the sweep ends.
    """
    stack, count = list(stack), len(allowed)
    unit = np.maximum(allowed, noise)  # Errors are squared in this unit, to stay in range.
    spent = np.zeros(count)
    ranks = np.ones((len(stack) + 1, count), np.int64)
    bond_sums = np.cumsum([0] + [core.shape[1] for core in stack[1:]])
    for site in range(len(stack) - 1, 0, -1):
        _, left, dim, right = stack[site].shape
        u, s, vh = np.linalg.svd(stack[site].reshape(count, left, -1), full_matrices=False)
        tails = np.cumsum((s[:, ::-1] / unit[:, None]) ** 2, axis=1)[:, ::-1]
        tails = np.pad(tails, ((0, 0), (0, 1)))
        share = np.maximum((allowed / unit) ** 2 - spent, 0) * left / bond_sums[site]
        needed = (tails > share[:, None]).sum(axis=1)
        ranks[site] = np.maximum(np.minimum(needed, (s > noise[:, None]).sum(axis=1)), 1)
        spent += tails[np.arange(count), ranks[site]]
        bond = ranks[site].max()
        kept = s[:, :bond] * (np.arange(bond) < ranks[site][:, None])
        stack[site] = vh[:, :bond].reshape(count, bond, dim, right)
        before = stack[site - 1]
        product = before.reshape(count, -1, left) @ (u[:, :, :bond] * kept[:, None])
        stack[site - 1] = product.reshape(*before.shape[:3], bond)
    trains: list[Cores] = []
    for k, bonds in enumerate(ranks.T.tolist()):
        sites = zip(stack, bonds, bonds[1:], strict=False)
        trains.append(tuple(core[k, :left, :, :right].copy() for core, left, right in sites))
    return trains, unit * np.sqrt(spent)

"""Many small trains of one shape at once. A *stack* has cores with a first axis for the train.

One call of numpy then serves all of them, where its overhead would be most of the time for each.
"""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from .cores import Cores

Stack: TypeAlias = list[NDArray[Any]]

#: Fewer trains are not worth stacking, and neither are larger bonds.
FEWEST, LARGEST_BOND = 8, 32
_ENTRIES = 2**20


def groups(members: Iterable[Sequence[Cores] | None]) -> list[list[int]]:
    """The numbers of the members whose trains can be stacked with each other's."""
    alike: dict[tuple[int, Any], list[int]] = defaultdict(list)
    for number, trains in enumerate(members):
        if trains and isinstance(trains[0][0], np.ndarray):
            alike[len(trains), tuple(core.shape for cores in trains for core in cores)].append(
                number
            )
    result = []
    for (_, shapes), numbers in alike.items():
        left, dim, right = np.array(shapes).T
        if len(numbers) >= FEWEST and right.max() <= LARGEST_BOND:
            step = max(_ENTRIES // int(left @ (dim * right)), FEWEST)
            result += [numbers[start : start + step] for start in range(0, len(numbers), step)]
    return result


def stacked(trains: Sequence[Cores]) -> Stack:
    return [np.array(cores) for cores in zip(*trains, strict=True)]


def add(stacks: Sequence[Stack]) -> Stack:
    result = []
    for site, cores in enumerate(zip(*stacks, strict=True)):
        lefts, rights = (np.cumsum([0, *(core.shape[axis] for core in cores)]) for axis in (1, 3))
        whole = np.zeros((len(cores[0]), lefts[-1], cores[0].shape[2], rights[-1]), cores[0].dtype)
        for k, core in enumerate(cores):
            whole[:, lefts[k] : lefts[k + 1], :, rights[k] : rights[k + 1]] = core
        whole = whole if site else whole.sum(axis=1, keepdims=True)
        result.append(whole if site < len(stacks[0]) - 1 else whole.sum(axis=3, keepdims=True))
    return result


def multiply(stacks: Sequence[Stack]) -> Stack:
    """The element-wise product of two."""
    cores = (
        a[:, :, None, :, :, None] * b[:, None, :, :, None, :] for a, b in zip(*stacks, strict=True)
    )
    return [c.reshape(len(c), c.shape[1] * c.shape[2], c.shape[3], -1) for c in cores]


def norms(stack: Stack) -> NDArray[np.float64]:
    """Blind to cancellation, and for trains whose scale has been seen to."""
    gram = np.ones((len(stack[0]), 1, 1))
    for core in stack:
        count, left, _, right = core.shape
        weighed = (gram @ core.reshape(count, left, -1)).reshape(count, -1, right)
        gram = core.reshape(count, -1, right).conj().mT @ weighed
    return np.sqrt(abs(gram[:, 0, 0]))


def left_orthogonal(stack: Stack) -> Stack:
    result = list(stack)
    for site, following in enumerate(stack[1:]):
        count, left, dim, right = result[site].shape
        q, r = np.linalg.qr(result[site].reshape(count, -1, right))
        result[site] = q.reshape(count, left, dim, -1)
        result[site + 1] = (r @ following.reshape(count, right, -1)).reshape(
            count, -1, *following.shape[2:]
        )
    return result


def truncated(
    stack: Stack, allowed: NDArray[np.float64], noise: NDArray[np.float64]
) -> tuple[list[Cores], NDArray[np.float64]]:
    """`truncate_orthogonal` for trains that are all above their allowance, and their errors."""
    stack, count = list(stack), len(allowed)
    unit = np.maximum(allowed, noise)
    spent, ranks = np.zeros(count), np.ones((len(stack) + 1, count), np.int64)
    sizes = np.cumsum([0] + [core.shape[1] for core in stack[1:]])
    for site in range(len(stack) - 1, 0, -1):
        _, left, dim, right = stack[site].shape
        u, s, vh = np.linalg.svd(stack[site].reshape(count, left, -1), full_matrices=False)
        tails = np.pad(
            np.cumsum((s[:, ::-1] / unit[:, None]) ** 2, axis=1)[:, ::-1], ((0, 0), (0, 1))
        )
        part = np.maximum((allowed / unit) ** 2 - spent, 0) * left / sizes[site]
        within = (tails > part[:, None]).sum(axis=1)
        ranks[site] = np.maximum(np.minimum(within, (s > noise[:, None]).sum(axis=1)), 1)
        spent += tails[np.arange(count), ranks[site]]
        most, before = ranks[site].max(), stack[site - 1]
        kept = s[:, :most] * (np.arange(most) < ranks[site][:, None])
        stack[site] = vh[:, :most].reshape(count, most, dim, right)
        product = before.reshape(count, -1, left) @ (u[:, :, :most] * kept[:, None])
        stack[site - 1] = product.reshape(*before.shape[:3], most)
    trains: list[Cores] = [
        tuple(core[k, :a, :, :b].copy() for core, a, b in zip(stack, own, own[1:], strict=False))
        for k, own in enumerate(ranks.T.tolist())
    ]
    return trains, unit * np.sqrt(spent)

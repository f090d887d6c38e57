"""Trains with orthogonal left sides as one, by a single sweep from the right."""

from collections.abc import Hashable, Sequence

import numpy as np

from .backend import Array, concatenate, constant
from .cores import Cores
from .decompose import leading_rows
from .rounding import Budget


def join(
    trains: Sequence[Cores], labels: Sequence[Sequence[Hashable]], budget: Budget
) -> list[Array]:
    """Their sum, with all its weight in the first core. Each is left-orthogonal.

    At each bond, trains with the same label have the same left side, and others orthogonal ones.
    """
    carries = dict.fromkeys(range(len(trains)), constant(np.ones((1, 1)), trains[0][0]))
    # A bond's share follows its size, since each rank saved on it is worth that much more.
    sizes = [
        sum(len(cores[site]) ** 2 for cores in trains) ** 0.5 for site in range(len(trains[0]))
    ]
    result = []
    for site in reversed(range(len(trains[0]))):
        blocks: dict[int, Array] = {}
        firsts: dict[Hashable, int] = {}
        for number, carry in carries.items():
            left, dim, right = (core := trains[number][site]).shape
            block = (core.reshape(-1, right) @ carry).reshape(left, -1)
            first = firsts.setdefault(labels[site - 1][number] if site else None, number)
            blocks[first] = block if first == number else blocks[first] + block
        rows = concatenate(list(blocks.values()), 0)
        if site:
            weights, rows = leading_rows(rows, budget, sizes[site] / sum(sizes[1 : site + 1]))
            ends = np.cumsum([len(block) for block in blocks.values()]).tolist()
            carries = {
                k: weights[end - len(blocks[k]) : end] for k, end in zip(blocks, ends, strict=True)
            }
        result.append(rows.reshape(len(rows), dim, -1))
    return result[::-1]

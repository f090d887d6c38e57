"""Products of some trains' first matrices, which start from those that are known already."""

from collections.abc import Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from .cores import Cores
from .evaluate import advance, left_products

Products: TypeAlias = list[NDArray[Any]]
"""For each train, the product of its matrices at some prefixes or suffixes."""

# Looking a prefix up pays from this bond on.
_LARGE_BOND = 24
_MIXER = 0x2545F4914F6CDD1D


class Known(NamedTuple):
    #: With axes (site, prefix).
    prefixes: NDArray[np.int64]
    products: Products


def products_at(trains: Sequence[Cores], prefixes: NDArray[np.int64], known: Known | None) -> Known:
    """The `known` prefixes serve if they are as long as these, or one site shorter."""
    cut = len(prefixes)
    is_large = max(len(cores[cut - 1]) for cores in trains) >= _LARGE_BOND
    if known is None or not is_large or not 0 <= cut - len(known.prefixes) <= 1:
        return Known(prefixes, [left_products(cores[:cut], prefixes) for cores in trains])
    length, result = len(known.prefixes), []
    numbers = _nearest(known.prefixes, prefixes[:length])
    new = np.flatnonzero((known.prefixes[:, numbers] != prefixes[:length]).any(axis=0))
    for cores, products in zip(trains, known.products, strict=True):
        own = products.take(numbers, axis=0)
        if len(new):
            own[new] = left_products(cores[:length], prefixes[:length, new])
        result.append(own if length == cut else advance(own, cores[length], prefixes[length]))
    return Known(prefixes, result)


def _nearest(known: NDArray[np.int64], prefixes: NDArray[np.int64]) -> NDArray[np.int64]:
    """For each prefix, the number of a known one whose hash is equal if any is."""
    weights = np.full(len(known), _MIXER).cumprod()
    hashes = weights @ known
    order = hashes.argsort()
    return order.take(hashes.searchsorted(weights @ prefixes, sorter=order), mode="clip")

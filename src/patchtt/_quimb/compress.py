"""The product of two trains by one of quimb's 1D compression methods."""

import inspect
import itertools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from .._linalg.backend import Array, array_like, frobenius_norm
from .._tt.product import ImplicitProduct, map_cores
from .convert import quimb


def _methods() -> dict[str, Any]:
    return quimb("tensor.tn1d.compress")._TN1D_COMPRESS_METHODS


def compression_methods() -> tuple[str, ...]:
    return tuple(_methods())


def compress_pair(pair: ImplicitProduct, method: str, max_bond: int, rtol: float) -> list[Array]:
    """The product of two trains by one of quimb's methods, with a relative error per bond."""
    # quimb squares entries and compares them with fixed numbers, so it gets them near 1.
    scales: list[float] = []

    def normalised(core: Array) -> Array:
        scales.append(frobenius_norm(core) / math.sqrt(core.shape[-1]) or 1.0)
        return core / scales[-1]

    pair, qtn = map_cores(pair, normalised), quimb()
    tensors, bonds, sizes = [], ["a", "b"], [1, 1]
    last = len(pair.sites) - 1
    for site, slots in enumerate(pair.sites):
        for k, (first, second) in enumerate([*slots, *(pair.tail if site == last else ())]):
            e, p, q, s, copy = (f"{letter}{site}_{k}" for letter in "epqsc")
            if first is not None and second is not None and first.shape[1] > 1:
                # No method takes an index on three tensors, so the first factor copies it.
                diagonal = array_like(np.eye(first.shape[1])[:, :, None, None, None], first)
                first, layers = first[:, :, None] * diagonal, [(e, copy, p, s), (copy, s, q)]
            else:
                layers = [(e, p, s), (e, s, q)]
            for layer, core in enumerate((first, second)):
                own = layers[layer]
                if core is None:
                    core, own = array_like(np.eye(sizes[layer]), pair.unit), ()
                inds = (bonds[layer], *own, f"{'ab'[layer]}{site}_{k}")
                bonds[layer], sizes[layer] = inds[-1], core.shape[-1]
                # Bonds of size 1 stay, because quimb finds a site's neighbours through them.
                keep = [
                    n for n, size in enumerate(core.shape) if size > 1 or n in (0, len(inds) - 1)
                ]
                data = core.reshape([core.shape[n] for n in keep])
                tensors.append(qtn.Tensor(data, [inds[n] for n in keep], tags=f"I{site}"))
    tn = qtn.TensorNetwork(tensors).isel(dict.fromkeys(("a", "b", *bonds), 0))
    tags = [f"I{site}" for site in range(last + 1)]
    options = _compression_options(method, rtol)
    options["optimize"] = "optimal" if max(map(len, (*pair.sites, pair.tail))) <= 2 else "greedy"
    tn = qtn.tensor_network_1d_compress(
        tn, max_bond=max_bond, method=method, site_tags=tags, permute_arrays=False, **options
    )
    tensors = [tn[tag] for tag in tags]
    links = [[], *([i for i in a.inds if i in b.inds] for a, b in itertools.pairwise(tensors)), []]
    cores = []
    for site, tensor in enumerate(tensors):
        own = tuple(sorted(set(tensor.inds) - {*links[site], *links[site + 1]}))  # e, p, q
        data = tensor.transpose(*links[site], *own, *links[site + 1]).data
        left, right = (math.prod(map(tensor.ind_size, links[n])) for n in (site, site + 1))
        cores.append(data.reshape(left, -1, right))
    factor = 10.0 ** ((float(tn.exponent) + sum(map(math.log10, scales))) / len(cores))
    return [core * factor for core in cores]


def _compression_options(method: str, rtol: float) -> dict[str, Any]:
    """Settings for an unsquared relative error. Defaults differ between methods and versions."""
    accepted = inspect.signature(_methods()[method]).parameters
    options: dict[str, Any] = {"seed": 0} if "seed" in accepted else {}
    if method in ("src", "srcmps", "sdcr") or "cutoff_mode" not in accepted:
        return {**options, "cutoff": 0.0}  # These go by max_bond alone.
    if method == "dm":  # It truncates eigenvalues, which are already squares.
        return {**options, "cutoff": rtol**2, "cutoff_mode": "rsum1"}
    return {**options, "cutoff": rtol**2, "cutoff_mode": "rsum2"}


def can_compress(dims: Sequence[int]) -> bool:
    """quimb's methods need a bond, and an index on every site."""
    return min(len(dims), *dims) > 1

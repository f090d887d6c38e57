"""The product of two trains, compressed by one of quimb's methods for 1D tensor networks.

These include zip-up, the density-matrix method and variational fitting. `compress_pair` lays the
two factors out as the two layers of a network, has quimb compress it, and reads the cores back.
"""

import inspect
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from .._linalg.backend import Array, array_like, frobenius_norm
from .._tt.product import ImplicitProduct, map_cores
from .convert import bond_indices, quimb


def compression_methods() -> tuple[str, ...]:
    """The names of the methods that the installed quimb offers."""
    return tuple(_methods())


def can_compress(dims: Sequence[int]) -> bool:
    """Whether quimb can take these site dimensions: it needs a bond, and an index on each site."""
    return len(dims) > 1 and min(dims) > 1


def compress_pair(pair: ImplicitProduct, method: str, max_bond: int, rtol: float) -> list[Array]:
    """The cores of a product, with bonds up to `max_bond` and a relative error `rtol` at each."""
    # quimb squares entries and compares them with fixed numbers, so it must get them near 1.
    scales: list[float] = []

    def normalised(core: Array) -> Array:
        scales.append(frobenius_norm(core) / math.sqrt(core.shape[-1]) or 1.0)
        return core / scales[-1]

    tags = [f"I{site}" for site in range(len(pair.sites))]
    has_few_slots = max(map(len, (*pair.sites, pair.tail))) <= 2
    tn = quimb().tensor_network_1d_compress(
        _two_layer_network(map_cores(pair, normalised), tags),
        max_bond=max_bond,
        method=method,
        site_tags=tags,
        permute_arrays=False,
        optimize="optimal" if has_few_slots else "greedy",
        **_compression_options(method, rtol),
    )
    tensors = [tn[tag] for tag in tags]
    bonds = bond_indices(tensors)
    # The scale is shared out, so that no core overflows.
    factor = 10.0 ** ((float(tn.exponent) + sum(map(math.log10, scales))) / len(tensors))
    cores = []
    for tensor, left, right in zip(tensors, bonds, bonds[1:], strict=False):
        physical = sorted(set(tensor.inds) - {*left, *right})  # In the order e, p, q.
        data = tensor.transpose(*left, *physical, *right).data
        left_dim, right_dim = (math.prod(map(tensor.ind_size, bond)) for bond in (left, right))
        cores.append(data.reshape(left_dim, -1, right_dim) * factor)
    return cores


def _two_layer_network(pair: ImplicitProduct, tags: Sequence[str]) -> Any:
    """The network of both factors, in which each tensor has the tag of its site.

    The indices e, p, q and s of a slot are those of `ImplicitProduct`.
    """
    qtn = quimb()
    tensors = []
    bonds = ["a", "b"]  # The name of the open bond at the right end of each layer so far,
    sizes = [1, 1]  # and its dimension.
    sites = [*pair.sites[:-1], [*pair.sites[-1], *pair.tail]]
    for site, slots in enumerate(sites):
        for k, (first, second) in enumerate(slots):
            e, p, q, s, copy = (f"{letter}{site}_{k}" for letter in "epqsc")
            physical: list[tuple[str, ...]] = [(e, p, s), (e, s, q)]
            if first is not None and second is not None and first.shape[1] > 1:
                # No method takes an index on three tensors, so the first factor copies it.
                diagonal = array_like(np.eye(first.shape[1])[:, :, None, None, None], first)
                first = first[:, :, None] * diagonal
                physical = [(e, copy, p, s), (copy, s, q)]
            for layer, core in enumerate((first, second)):
                if core is None:
                    core = array_like(np.eye(sizes[layer]), pair.unit)
                    physical[layer] = ()
                inds = (bonds[layer], *physical[layer], f"{'ab'[layer]}{site}_{k}")
                bonds[layer], sizes[layer] = inds[-1], core.shape[-1]
                # Bonds of size 1 stay, because quimb finds a site's neighbours through them.
                kept = [n for n in range(core.ndim) if core.shape[n] > 1 or n in (0, core.ndim - 1)]
                data = core.reshape([core.shape[n] for n in kept])
                tensors.append(qtn.Tensor(data, [inds[n] for n in kept], tags=tags[site]))
    return qtn.TensorNetwork(tensors).isel(dict.fromkeys(("a", "b", *bonds), 0))


def _compression_options(method: str, rtol: float) -> dict[str, Any]:
    """Settings for an unsquared relative error. Defaults differ between methods and versions."""
    accepted = inspect.signature(_methods()[method]).parameters
    options: dict[str, Any] = {"seed": 0} if "seed" in accepted else {}
    if method in ("src", "srcmps", "sdcr") or "cutoff_mode" not in accepted:
        return {**options, "cutoff": 0.0}  # These go by max_bond alone.
    if method == "dm":  # It truncates eigenvalues, which are already squares.
        return {**options, "cutoff": rtol**2, "cutoff_mode": "rsum1"}
    return {**options, "cutoff": rtol**2, "cutoff_mode": "rsum2"}


def _methods() -> dict[str, Any]:
    return quimb("tensor.tn1d.compress")._TN1D_COMPRESS_METHODS

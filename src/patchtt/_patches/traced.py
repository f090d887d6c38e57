"""Values at points that jax traces, as under ``jit`` and ``vmap``.

A callback finds the points on the grid, since positions may have more bits than jax's integers.
"""

import sys
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._grid.chain import chain_of
from .._grid.codes import Codes
from .._linalg.backend import Array, backend_of, check_available, is_tracked
from .._tt.evaluate import advance
from .patched_tt import PatchedTT, values_at
from .values import locate


def is_traced(value: Any) -> bool:
    return backend_of(value) == "jax" and is_tracked(value)


def traced_values(
    source: PatchedTT, points: Sequence[Any], codes_of: Callable[[Sequence[Any]], Codes]
) -> Array:
    """`codes_of` gets each variable's points as a flat numpy array."""
    if source.backend not in ("numpy", "jax"):
        raise ValueError(f"jax cannot trace a collection of {source.backend}: use .to('jax')")
    jax = sys.modules["jax"]
    check_available("jax", source.dtype)
    shape = np.broadcast_shapes(*map(np.shape, points))

    def call(function: Callable[[Codes], NDArray[Any]], more: tuple[int, ...], dtype: Any) -> Array:
        def on_host(*traced: Any) -> NDArray[Any]:
            given = iter(map(np.asarray, traced))
            own = np.broadcast_arrays(*(next(given) if is_traced(p) else p for p in points))
            result = function(codes_of([array.ravel() for array in own]))
            return result.reshape((*own[0].shape, *more)).astype(dtype)

        traced = (jax.numpy.broadcast_to(own, shape) for own in points if is_traced(own))
        kind = jax.ShapeDtypeStruct((*shape, *more), dtype)
        return jax.pure_callback(on_host, kind, *traced, vmap_method="broadcast_all")

    if source.backend == "numpy":
        plain = replace(source, host=None)
        return call(lambda codes: values_at(plain, codes, codes.shape[1:]), (), source.dtype)

    # The cores may be traced too, so every patch is evaluated at every point.
    grid, projectors, tree = source.grid, [p.projector for p in source.patches], source.tree

    def places(codes: Codes) -> NDArray[Any]:
        table = np.full((codes.shape[1], 1 + len(grid.sites)), (-1, *[0] * len(grid.sites)))
        for number, own in locate(grid, projectors, tree, codes):
            indices = chain_of(grid, projectors[number]).indices(codes[:, own])
            table[own, 0], table[own, 1 : 1 + len(indices)] = number, indices.T
        return table

    table = call(places, (1 + len(grid.sites),), np.int32).reshape(-1, 1 + len(grid.sites))
    total = jax.numpy.zeros(len(table), source.dtype)
    for number, (_, cores) in enumerate(source.readable):
        inside = table[:, 0] == number
        vectors = inside[:, None].astype(source.dtype)
        for site, core in enumerate(cores):
            vectors = advance(vectors, core, table[:, 1 + site] * inside)
        total = total + vectors[:, 0]
    return total.reshape(shape)

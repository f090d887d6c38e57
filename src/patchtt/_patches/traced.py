"""Values at points that jax traces, as under ``jit`` and ``vmap``.

A callback finds the points on the grid, since positions may have more bits than jax's integers.
With numpy cores, the callback also evaluates them. With jax cores, which may be traced too, it only
finds each point's patch and indices, and jax evaluates every patch at every point.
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
    """Whether a value is one of jax's tracers."""
    return backend_of(value) == "jax" and is_tracked(value)


def traced_values(
    source: PatchedTT, points: Sequence[Any], codes_of: Callable[[Sequence[Any]], Codes]
) -> Array:
    """The values at `points`, which has one array for each variable, in their broadcast shape.

    `codes_of` finds points on the grid, and gets each variable's as a flat numpy array.
    """
    if source.backend not in ("numpy", "jax"):
        raise ValueError(f"jax cannot trace a collection of {source.backend}: use .to('jax')")
    jax = sys.modules["jax"]
    check_available("jax", source.dtype)
    shape = np.broadcast_shapes(*map(np.shape, points))

    def callback(function: Callable[[Codes], NDArray[Any]], dtype: Any, *axes: int) -> Array:
        """Trace a numpy function whose result has the further `axes` for each point."""

        def on_host(*traced: Any) -> NDArray[Any]:
            given = iter(map(np.asarray, traced))
            arrays = np.broadcast_arrays(*(next(given) if is_traced(p) else p for p in points))
            result = function(codes_of([array.ravel() for array in arrays]))
            return result.reshape((*arrays[0].shape, *axes)).astype(dtype)

        traced = (jax.numpy.broadcast_to(p, shape) for p in points if is_traced(p))
        result_type = jax.ShapeDtypeStruct((*shape, *axes), dtype)
        return jax.pure_callback(on_host, result_type, *traced, vmap_method="broadcast_all")

    if source.backend == "numpy":
        on_numpy = replace(source, host=None)
        return callback(lambda codes: values_at(on_numpy, codes, codes.shape[1:]), source.dtype)

    grid, projectors, tree = source.grid, [p.projector for p in source.patches], source.tree
    width = 1 + len(grid.sites)

    def patch_and_indices(codes: Codes) -> NDArray[Any]:
        """A row for each point: the number of its patch, or -1, and then its site indices."""
        table = np.zeros((codes.shape[1], width), np.int64)
        table[:, 0] = -1
        for number, inside in locate(grid, projectors, tree, codes):
            indices = chain_of(grid, projectors[number]).indices(codes[:, inside])
            table[inside, 0] = number
            table[inside, 1 : 1 + len(indices)] = indices.T
        return table

    table = callback(patch_and_indices, np.int32, width).reshape(-1, width)
    total = jax.numpy.zeros(len(table), source.dtype)
    for number, (_, cores) in enumerate(source.readable):
        inside = table[:, 0] == number
        vectors = inside[:, None].astype(source.dtype)
        for site, core in enumerate(cores):
            vectors = advance(vectors, core, table[:, 1 + site] * inside)
        total = total + vectors[:, 0]
    return total.reshape(shape)

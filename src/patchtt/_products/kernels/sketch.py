"""Randomised truncation of all pairs at once, which suits any product in the Frobenius norm."""

import math
from collections.abc import Callable
from contextlib import nullcontext
from functools import partial

import numpy as np

from ..._budget.truncation import Fine, Request
from ..._train.backend import cast, eps_of, magnitude
from ..._train.pair import Pair, map_cores
from ..._train.rounding import Budget, truncate_orthogonal
from ..._train.sketch import compress, sketch_work
from ..product import SAFETY, Product
from .protocol import SVD, GivesWay, calls, eliminations, fits

_MAX_ENTRIES = 2**28
_MANY_COLUMNS, _SAFETY_OF_MANY, _SHARE = 128, 1.2, 0.8
# The probe has few columns, and is believed only if it finds this many times more.
_PROBE_NOISE = 1.3


class Sketch:
    def applies(self, product: Product) -> bool:
        return not product.pointwise

    def cost(self, product: Product) -> float:
        work = sketch_work(product.pairs, product.dims, product.columns)
        return work + SVD * eliminations(product) + 12 * calls(product)

    def run(self, product: Product, request: Request, rival: float) -> Fine | None:
        if product.pointwise:
            raise GivesWay("pivoted")
        _, allowed, cap, whole = request
        # The estimate from many columns is close, and what a truncation then discards is
        # orthogonal to its error. So the sketch may take most of the allowance, at far lower ranks.
        whole = whole if max(product.columns) >= _MANY_COLUMNS else None
        safety = _SAFETY_OF_MANY if whole else SAFETY

        def budget_for(norm: float) -> Budget:
            return Budget(
                (_SHARE * whole(norm) if whole else allowed(norm)) / safety, product.noise(norm)
            )

        has_room = partial(fits, most=_MAX_ENTRIES)
        arguments = product.pairs, product.dims, product.columns, budget_for, cap, has_room
        try:
            with np.errstate(over="raise", invalid="raise") if whole else nullcontext():
                result = compress(*arguments, _in_single(product, budget_for) if whole else None)
        except FloatingPointError:
            result = compress(*arguments)
        if not result or not result.cores or not whole:
            return result and Fine(result.cores, safety * result.error)
        size = magnitude(result.cores[-1])
        error = max(safety * result.error, product.error_of(result.cores) / SAFETY / _PROBE_NOISE)
        if error > max(whole(size), product.floor()):
            return self.run(product, request._replace(whole=None), rival)
        left, noise = (
            whole(size) * math.sqrt(max(1 - (error / (whole(size) or 1.0)) ** 2, 0)),
            product.noise(size),
        )
        cores, more = truncate_orthogonal(result.cores, left, noise)
        return Fine(
            cores, math.hypot(error, more), floor=noise * math.sqrt(len(product.dims)), size=size
        )


def _in_single(product: Product, budget_for: Callable[[float], Budget]) -> list[Pair] | None:
    """The pairs in single precision, if that moves the product by less than a sketch may.

    Their sketches take half the time, and only choose the bases. All values stay in double.
    """
    unit, probe = product.pairs[0].unit, product.probe
    allowed, eps = budget_for(probe.norm).allowed, float(np.finfo(np.float32).eps)
    if not isinstance(unit, np.ndarray) or eps_of(unit) >= eps or allowed <= eps * probe.norm:
        return None
    lowered = partial(cast, dtype=np.complex64 if unit.dtype.kind == "c" else np.float32)
    twins = [map_cores(pair, lowered)._replace(unit=lowered(unit)) for pair in product.pairs]
    return twins if probe.distance(*twins) <= allowed else None

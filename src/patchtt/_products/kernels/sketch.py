"""Randomised truncation of all pairs at once, which suits any product in the Frobenius norm."""

import math
from functools import partial

from ..._budget.truncation import Fine, Request
from ..._train.backend import magnitude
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
        result = compress(product.pairs, product.dims, product.columns, budget_for, cap, has_room)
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

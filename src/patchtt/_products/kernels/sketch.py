"""Randomised truncation of all pairs at once, which suits any product in the Frobenius norm."""

from functools import partial

from ..._budget.truncation import Fine, Request
from ..._train.rounding import Budget
from ..._train.sketch import compress, sketch_work
from ..product import SAFETY, Product
from .protocol import SVD, GivesWay, calls, eliminations, fits

_MAX_ENTRIES = 2**28


class Sketch:
    def applies(self, product: Product) -> bool:
        return not product.pointwise

    def cost(self, product: Product) -> float:
        work = sketch_work(product.pairs, product.dims, product.columns)
        return work + SVD * eliminations(product) + 12 * calls(product)

    def run(self, product: Product, request: Request, rival: float) -> Fine | None:
        if product.pointwise:
            raise GivesWay("pivoted")
        _, allowed, cap, _ = request

        def budget_for(norm: float) -> Budget:
            return Budget(allowed(norm) / SAFETY, product.noise(norm))

        result = compress(
            product.pairs,
            product.dims,
            product.columns,
            budget_for,
            cap,
            partial(fits, most=_MAX_ENTRIES),
        )
        return result and Fine(result.cores, SAFETY * result.error)

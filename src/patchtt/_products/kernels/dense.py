"""Matrix products on all values of a small region."""

import math

from ..._budget.truncation import Fine, Request
from ..._budget.work import Values
from ..product import Product
from .protocol import SVD, calls, eliminations, fits

_MAX_ENTRIES, _COPIES = 2**26, 2
_PASSES = 3
_MOVE = 100  # The cost of moving one entry in a transposition of many axes.


class Dense:
    def applies(self, product: Product) -> bool:
        entries = product.plan.dense_size(product.factors, product.projector)[0]
        return fits(_COPIES * entries, _COPIES * _MAX_ENTRIES)

    def cost(self, product: Product) -> float:
        entries, work = product.plan.dense_size(product.factors, product.projector)
        size, rank = math.prod(product.dims), max(product.columns)
        # A large array is first cut down to its rank by matrix products.
        decomposition = min(
            SVD / 2 * size * rank, _PASSES * size * rank + SVD * eliminations(product)
        )
        return work + _MOVE * entries * len(product.pairs) + decomposition + 6 * calls(product)

    def run(self, product: Product, request: Request, rival: float) -> Fine | None:
        if not self.applies(product):
            raise ValueError("the patches are too large for method='dense': use 'auto'")
        values = product.plan.dense_product(product.factors, product.projector)
        noise = product.hidden_noise()
        return Values(product.plan.result, product.projector, values, noise).approximate(request)

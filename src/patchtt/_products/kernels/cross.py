"""Cross interpolation of an element-wise product, checked by the probe."""

import math
import operator

from ..._budget.truncation import Fine, Request
from ..._cross.function import Function
from ..._grid.chain import root
from ..evenly import Evenly, orthogonal_cores
from ..product import Product
from .protocol import OVERDRAFT, SVD, SWEEPS, GivesWay, calls, eliminations

# A typical point's error is this many times smaller than the worst one's.
_WORST_TO_TYPICAL = 14
# A product is concentrated if its largest modulus is this many times the root mean square.
_CONCENTRATED, _LOOSEST = 200, 4
# Its error falls more slowly than the threshold, since it spreads over more points.
_SPREADING = 1.3


class Cross:
    def applies(self, product: Product) -> bool:
        return not product.plan.summed and not product.pointwise

    def cost(self, product: Product) -> float:
        return SVD * eliminations(product) + (100 + 4 * len(product.dims)) * calls(product)

    def run(self, product: Product, request: Request, rival: float) -> Fine | None:
        if product.pointwise:
            raise GivesWay("pivoted")
        (_, allowed, cap, _), trains = request, product.trains
        like, grid = trains[0][0], product.plan.result
        work = Evenly(Function(operator.mul), grid, product.projector, trains, is_product=True)
        goal = allowed(product.probe.norm)
        points = root(math.prod(product.dims))
        even = _WORST_TO_TYPICAL * goal / points
        # A concentrated product has its errors on few points, so each may be larger. Sweeps with
        # too loose a threshold are cheap, and show how the error falls with it.
        peak = work.largest * points / (product.probe.norm or 1.0)
        atol = even * (peak / _LOOSEST if peak > _CONCENTRATED else 1.0)
        limit, number = min(cap, 3 * max(product.columns)), 0
        while number < SWEEPS:
            sweep = work.draft(0.0, atol, limit, number)
            if sweep.cores is None:
                if limit == cap:
                    return None
                break
            cores = orthogonal_cores(sweep, like)
            error = product.error_of(cores)
            if error <= max(OVERDRAFT * goal, product.floor()):
                return Fine(cores, error)
            if atol > even:
                atol = max(even, atol * min(goal / error, 0.5) ** _SPREADING)
            else:
                atol, number = atol * max(goal / error / 2, 0.25), number + 1
        raise GivesWay("sketch")

"""A matrix product through small bases for each variable, checked by the probe."""

from ..._budget.truncation import Fine, Request
from ..._train.backend import eps_of
from ..._train.ladder import Threshold, build_ladder, zip_ladder
from ..._train.rounding import Budget
from ..product import SAFETY, Product
from .protocol import OVERDRAFT, SWEEPS, GivesWay, calls

# Per entry of the factors and rank. The size of the bases is not known beforehand, so the kernel
# is tried with a wide margin, and gives way if they grow.
_COST = 100
# With a factor of such a bond, a sketch has the same cost in the other, and no such risk.
_THIN_BOND = 16
# The first threshold of its truncations, and the share of the allowance for zipping it.
_THRESHOLD, _ZIP_SHARE = 0.15, 0.4


class Ladder:
    def applies(self, product: Product) -> bool:
        is_matrix = bool(product.plan.summed) and not product.plan.has_elementwise(
            product.factors[0]
        )
        is_thin = product.bonds.max(axis=(0, 1)).min() <= _THIN_BOND
        return is_matrix and not product.pointwise and not is_thin

    def cost(self, product: Product) -> float:
        cubes = (product.bonds**3).sum(axis=(0, 2))
        return _COST * (cubes * product.dims).sum() + 40 * calls(product)

    def run(self, product: Product, request: Request, rival: float) -> Fine | None:
        _, allowed, cap, _ = request
        norm = product.probe.norm
        goal, floor = allowed(norm), product.floor()
        rtol = _THRESHOLD * goal / (norm or 1.0)
        noise = eps_of(product.pairs[0].unit)
        for _ in range(SWEEPS):
            ladder = build_ladder(product.pairs, Threshold(rtol, norm, noise), rival)
            if ladder is None:
                break
            error = SAFETY * product.probe.distance(ladder)
            if error <= max((OVERDRAFT - _ZIP_SHARE) * goal, floor):
                result = zip_ladder(ladder, Budget(_ZIP_SHARE * goal, noise * norm), cap)
                return result and Fine(result.cores, error + result.error)
            if rtol <= noise:
                break
            rtol *= goal / error / 2
        raise GivesWay

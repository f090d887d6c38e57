"""Any product at every point: its columns are chosen by pivoting, where a sketch mixes them."""

import math
from collections.abc import Sequence
from functools import partial

import numpy as np

from ..._budget.pivots import allow_for, as_fine, on_region, weight_of
from ..._budget.truncation import Fine, Request
from ..._grid.chain import root
from ..._pointwise.sampled import Check, fit_sampled, typical_errors
from ..._pointwise.source import like_operands
from ..._pointwise.sweep import Swept
from ..._pointwise.volume import LARGEST, RMS
from ..._train.backend import eps_of
from ..._train.sketch import sketch_work
from ..product import SAFETY, Product
from .protocol import calls, eliminations, fits

_MAX_ENTRIES = 2**28
# The costs of an element-wise product per entry and rank, and of a sum relative to a sketch.
_ELEMENTWISE, _SUMMED = 100, 3
# What cannot matter of an operand, and of the result, relative to the tolerance.
_RESOLUTION, _COVERAGE = 1e-3, 0.1
# The probe is a second opinion here, and needs less of a margin than on its own.
_SAFETY = 1.4
# Random points do for a check if the largest modulus is within this of the root mean square.
_SPREAD_OUT = 100


class Pivoted:
    def applies(self, product: Product) -> bool:
        return product.pointwise

    def cost(self, product: Product) -> float:
        own = _ELEMENTWISE * eliminations(product) + 60 * calls(product)
        if not product.plan.summed:
            return own
        return own + _SUMMED * sketch_work(product.pairs, product.dims, product.columns)

    def run(self, product: Product, request: Request, rival: float) -> Fine | None:
        source, like = product.source(), product.pairs[0].unit
        weight, points = (
            weight_of(product.plan.result, product.projector),
            root(math.prod(product.dims)),
        )
        allowed = on_region(request.whole or request.allowed, weight)
        # Relative to the factors, since those that avoid each other, or cancel, need more digits.
        size = product.evenly_spread / points or 1.0
        typical = min(product.probe.norm / points, size) if product.plan.summed else size
        rtol = min(allowed(np.full(3, typical))[RMS] / size, 1.0)
        source.coverage = _COVERAGE * rtol
        if product.plan.summed:
            allow_for(source, product.hidden_noise(), product.probe.norm, eps_of(like))
            source.resolution = max(source.resolution, _RESOLUTION * rtol)

        def check(swept: Swept) -> Check:
            if not product.plan.summed and swept.sizes[LARGEST] < _SPREAD_OUT * swept.sizes[RMS]:
                return Check(typical_errors(source, swept, np.random.default_rng(0)))
            error = product.error_of(swept.cores and like_operands(swept.cores, like))
            return Check(
                np.array([0, 0, _SAFETY / SAFETY * max(error - product.floor(), 0) / points])
            )

        fitted = fit_sampled(
            source, product.columns, allowed, request.cap, check, partial(_fits, product)
        )
        return fitted and as_fine(fitted, weight, like, is_final=bool(request.whole))


def _fits(product: Product, counts: Sequence[int]) -> bool:
    """Whether the environments for so many columns fit in memory."""
    bonds = product.bonds
    widths = bonds.prod(axis=2) if product.plan.summed else bonds.sum(axis=2)
    entries = np.maximum(counts, bonds.sum(axis=(0, 2))) * (widths.sum(axis=0) + counts)
    return fits(2 * entries.sum() + 3 * (entries * product.dims).max(), _MAX_ENTRIES)

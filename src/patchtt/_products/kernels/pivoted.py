"""Any product at every point: its columns are chosen by pivoting, where a sketch mixes them."""

import math
from collections.abc import Sequence

import numpy as np

from ..._budget.pivots import allow_for, as_fine, on_region, weight_of
from ..._budget.truncation import Fine, Request
from ..._grid.chain import root
from ..._pointwise.sampled import Check, fit_sampled
from ..._pointwise.source import like_operands
from ..._pointwise.sweep import Swept
from ..._pointwise.volume import RMS
from ..._train.backend import eps_of
from ..._train.pair import as_pair
from ..._train.sketch import sketch_work
from ..product import Product
from .protocol import OVERDRAFT, calls, eliminations

_MAX_ENTRIES = 2**28
# The costs of an element-wise product per entry and rank, and of a sum relative to a sketch.
_ELEMENTWISE, _SUMMED = 100, 3
# What cannot matter of an operand, relative to the tolerance.
_RESOLUTION = 1e-3
# The probe is a second opinion here, and needs less of a margin than on its own.
_SAFETY = 1.4


class Pivoted:
    def applies(self, product: Product) -> bool:
        return product.pointwise

    def cost(self, product: Product) -> float:
        own = _ELEMENTWISE * eliminations(product) + 60 * calls(product)
        if not product.plan.summed:
            return own
        return own + _SUMMED * sketch_work(product.pairs, product.dims, product.columns)

    def run(self, product: Product, request: Request, rival: float) -> Fine | None:
        source, like, probe = product.source(), product.pairs[0].unit, product.probe
        weight, points = (
            weight_of(product.plan.result, product.projector),
            root(math.prod(product.dims)),
        )
        allowed = on_region(lambda size: OVERDRAFT * request.allowed(size), weight)
        allow_for(source, product.hidden_noise(), probe.norm, eps_of(like))
        # Factors that avoid each other, or cancel, need more of their digits.
        rms = probe.norm / points
        rtol = min(allowed(np.full(3, rms))[RMS] / (rms or 1.0), 1.0)
        kept = min(probe.norm / (product.evenly_spread or 1.0), 1.0)
        source.resolution = max(source.resolution, _RESOLUTION * rtol * kept)

        def check(swept: Swept) -> Check:
            cores = swept.cores and like_operands(swept.cores, like)
            distance = probe.distance(as_pair(cores)) if cores else probe.norm
            return Check(np.array([0, 0, max(_SAFETY * distance - product.floor(), 0) / points]))

        def fits(counts: Sequence[int]) -> bool:
            widths = (
                product.bonds.prod(axis=2) if product.plan.summed else product.bonds.sum(axis=2)
            )
            entries = np.maximum(counts, product.bonds.sum(axis=(0, 2))) * (
                widths.sum(axis=0) + counts
            )
            return entries.sum() + 3 * (entries * product.dims).max() <= _MAX_ENTRIES

        fitted = fit_sampled(source, product.columns, allowed, request.cap, check, fits)
        return fitted and as_fine(fitted, weight, like)

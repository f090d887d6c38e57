"""One of quimb's methods, with tighter settings until the probe is satisfied."""

import math
from dataclasses import dataclass, replace

import numpy as np

from ..._budget.quimb_methods import distance
from ..._budget.svd import BySvd
from ..._budget.truncation import Fine, Request
from ..._budget.work import KernelFailure
from ..._patches.patch import Patch
from ..._quimb.compress import can_compress, compress_pair
from ..._train.cores import add, max_bond
from ..._train.rounding import left_orthogonal
from ..product import SAFETY, Product
from .pivoted import Pivoted
from .protocol import GivesWay

_TRIES = 8
# Relative to its norm, the error of an SVD is some ten times larger at its worst point.
_TIGHTER = 0.05


@dataclass(frozen=True)
class QuimbMethod:
    method: str

    def applies(self, product: Product) -> bool:
        return False  # It runs only if it is named.

    def cost(self, product: Product) -> float:
        return math.inf

    def run(self, product: Product, request: Request, rival: float) -> Fine | None:
        if not can_compress(product.dims):
            raise GivesWay("sketch")
        if product.pointwise:
            return self._checked(product, request)
        _, allowed, cap, _ = request
        goal = allowed(product.probe.norm)
        cutoff = goal / (product.probe.norm or 1.0) / SAFETY / math.sqrt(len(product.dims))
        bond, error = max(product.columns), math.inf
        for _ in range(_TRIES):
            limit = int(min(bond, cap))
            trains = [compress_pair(p, self.method, limit, cutoff) for p in product.pairs]
            cores = left_orthogonal(add(trains))
            error = product.error_of(cores)
            if error <= max(goal, product.floor()):
                return Fine(cores, error)
            if max(map(max_bond, trains)) < limit:
                cutoff *= min(goal / error, 0.1)
            elif limit < cap - 1:
                bond *= 2
            else:
                return None
        raise KernelFailure(
            f"method={self.method!r} leaves a relative error of {error / product.probe.norm:.1e}. "
            "Loosen rtol, or use method='auto'."
        )

    def _checked(self, product: Product, request: Request) -> Fine | None:
        """The method's result if it is as good at every point as the pivoted one, or else that."""
        (truncation, allowed, cap, _), grid = request, product.plan.result
        fine = Pivoted().run(product, Request(truncation, lambda s: allowed(s) / 4, cap), math.inf)
        if not fine or not fine.cores:
            return fine
        reference = Patch(product.projector, fine.cores)
        size = truncation.size_of(grid, reference)
        limit = allowed(size)
        rtol = _TIGHTER * float(np.min(limit / size))
        own = self.run(
            replace(product, pointwise=False), Request(BySvd(), lambda norm: rtol * norm, cap), 0
        )
        if not own or not own.cores:
            return fine
        error = fine.error + distance(truncation, grid, reference, own.cores)
        return fine._replace(cores=own.cores, error=error) if np.all(error <= limit) else fine

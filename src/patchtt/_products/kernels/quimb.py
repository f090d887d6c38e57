"""One of quimb's methods, with tighter settings until the probe is satisfied."""

import math
from dataclasses import dataclass

from ..._budget.truncation import Fine, Request
from ..._budget.work import KernelFailure
from ..._quimb.compress import can_compress, compress_pair
from ..._train.cores import add, max_bond
from ..._train.rounding import left_orthogonal
from ..product import SAFETY, Product
from .protocol import GivesWay

_TRIES = 8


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
        _, allowed, cap = request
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

"""The product multiplied out, which suits a factor of tiny bond."""

from ..._budget.truncation import Fine, Request
from ..._train.cores import add
from ..._train.pair import multiply_out
from ..product import Product
from .protocol import SVD, calls

# That is no worse than a sketch as long as it stays near the larger factor's bond.
_FACTOR, _SPARE = 2, 24


class Exact:
    def applies(self, product: Product) -> bool:
        multiplied = product.most_bonds()
        return multiplied.max() <= _FACTOR * product.bonds.max() + _SPARE

    def cost(self, product: Product) -> float:
        multiplied = product.most_bonds()
        return SVD * (multiplied**3 * product.dims).sum() / 2 + 8 * calls(product)

    def run(self, product: Product, request: Request, rival: float) -> Fine | None:
        cores = add([multiply_out(pair) for pair in product.pairs])
        return Fine(request.truncation.gauged(cores), request.truncation.zero)

"""Interpolative bases in the leading variable n of a convolution, held as trains.

A function f(n, x) of low rank between n and x is a combination of its own slices at a few *nodes*,

    f(n, x) = sum_a P_a(n) f(n_a, x),    with P_a(n_b) = 1 if a = b, and else 0.

The cardinal functions P_a are one train over the digits of n, whose last bond is a. So nothing here
costs more than a few small matrices for each digit, however long n is. A sweep from the left finds
the train: at each digit, an interpolative decomposition (ID) chooses some of the prefixes of n that
give all others. A prefix's error counts by the number of prefixes that it stands for, and is also
small *relative* to its values. That holds a long, low tail, which may make up most of the 1-norm.

`basis_of_terms` does this for an operand. `convolved_basis` does it for the convolutions
C_ab(m) = sum_s P_a(s) Q_b(m - s) of two bases, which span the result.
"""

import heapq
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import scipy
from numpy.typing import NDArray

from ...._linalg.backend import frobenius_norm
from ...._linalg.dense import qr, qr_triangle, real_matmul
from ...._linalg.norms import NormArray
from ...._tt.cores import Cores, extend_prefixes
from ...._tt.evaluate import left_products
from ...._tt.rounding import next_gram
from ...._util.routes import RouteDeclined
from ...._util.threads import cached_property

SKETCH_COLUMNS = 256  # Each row of an ID is reduced to this many random combinations of entries.
_MAX_NODES = 192  # A sketch with `SKETCH_COLUMNS` columns cannot show a much higher rank.
_MAX_MASS_SHARE = 1 / 32  # A region of the quadrature rule has at most this share of the `mass`.
_POINTS_PER_REGION = 4  # The function is nearly flat on a region, so few random points suffice.
_RELATIVE_SLACK = 10  # The mean error has a slack of 100, most of which terms that cancel may use.

Prefix: TypeAlias = tuple[int, ...]
"""The first digits of n. They stand for the interval of the positions that start with them."""


class Term(NamedTuple):
    """A part of a function of n and of some columns, such as Fourier coefficients over x."""

    #: One core for each digit of n.
    cores: Cores
    #: With axes (last bond, column).
    columns: NDArray[Any]


class Basis:
    """The cardinal functions P_a of some `nodes`, as `cores` whose last bond is a.

    The `columns`, with axes (a, column), are a sketch of the slices at the nodes. The *typical
    function* sum_a P_a(n) columns[a] thus shows for which n the expanded function is large.
    """

    def __init__(self, cores: Cores, nodes: Sequence[Prefix], columns: NDArray[Any]) -> None:
        self.cores, self.nodes = cores, nodes
        self.radices = [core.shape[1] for core in cores]
        #: For each bond, a matrix R such that |v R| is the 2-norm of the typical function behind a
        #: prefix with the left vector v.
        self.metrics = [qr_triangle(columns.T).T]
        for core in reversed(cores):
            rows = (core @ self.metrics[0]).reshape(len(core), -1)
            self.metrics.insert(0, qr_triangle(rows.T).T)

    def __len__(self) -> int:
        return len(self.nodes)

    @cached_property
    def gram(self) -> NDArray[Any]:
        """The sums over n of conj(P_a) P_b."""
        gram = np.ones((1, 1))
        for core in self.cores:
            gram = next_gram(gram, core)
        return gram

    @cached_property
    def two_norms(self) -> NDArray[np.float64]:
        """The 2-norm of each cardinal function."""
        return np.sqrt(self.gram.diagonal().real)

    @cached_property
    def one_norms(self) -> NDArray[np.float64]:
        """An estimate of the sum of the moduli of each cardinal function."""
        weights, values = self.quadrature
        return np.maximum(weights @ abs(values), self.two_norms)

    def relative(self, errors: NDArray[np.float64], allowed: NormArray) -> float:
        """The largest ratio of the three norms of an error to the `allowed` ones.

        The two rows of `errors` have its largest modulus and its root mean square at each node. As
        always in an interpolative gauge, the cardinal functions count as nearly orthogonal.
        """
        largest, rms = errors
        norms = [largest.max(), self.one_norms @ rms, frobenius_norm(self.two_norms * rms)]
        return float((norms / allowed).max())

    def allowances(self, allowed: NormArray) -> NDArray[np.float64]:
        """The errors at the nodes that have equal shares of the `allowed` norms."""
        largest, one_norm, two_norm = allowed / (1, len(self), math.sqrt(len(self)))
        rms = np.minimum(one_norm / self.one_norms, two_norm / self.two_norms)
        return np.array([np.full(len(self), largest), rms])

    def length(self, prefix: Prefix) -> int:
        """The number of positions that start with a `prefix`."""
        return math.prod(self.radices[len(prefix) :])

    def children(self, prefix: Prefix) -> list[Prefix]:
        """The prefixes with one more digit. A single position has none."""
        return [(*prefix, k) for radix in self.radices[len(prefix) :][:1] for k in range(radix)]

    def _left_vector(self, prefix: Prefix) -> NDArray[Any]:
        vector = np.ones((1, 1))
        for core, digit in zip(self.cores, prefix, strict=False):
            vector = vector @ core[:, digit]
        return vector

    def mass(self, prefix: Prefix) -> float:
        """The Cauchy-Schwarz bound on the 1-norm of the typical function behind a `prefix`."""
        two_norm = frobenius_norm(self._left_vector(prefix) @ self.metrics[len(prefix)])
        return math.sqrt(self.length(prefix)) * two_norm

    @cached_property
    def even_regions(self) -> dict[Prefix, float]:
        """Disjoint regions that cover n, with their masses.

        The heaviest is split until all are light. The mass of a region that holds a narrow peak is
        far above its 1-norm, so that in the end the function is nearly flat on each.
        """
        masses: dict[Prefix, float] = {(): self.mass(())}
        heap: list[tuple[float, Prefix]] = [(-masses[()], ())]
        while heap and -heap[0][0] > _MAX_MASS_SHARE * sum(masses.values()):
            prefix = heapq.heappop(heap)[1]
            for child in self.children(prefix):
                masses.pop(prefix, None)
                masses[child] = self.mass(child)
                heapq.heappush(heap, (-masses[child], child))
        return masses

    @cached_property
    def quadrature(self) -> tuple[NDArray[np.float64], NDArray[Any]]:
        """The weights of stratified random points of n, and the P_a there with axes (point, a)."""
        if not self.cores:
            return np.ones(1), np.ones((1, 1))
        prefixes = [prefix for prefix in self.even_regions for _ in range(_POINTS_PER_REGION)]
        radices = np.array(self.radices)[:, None]
        digits = np.random.default_rng(0).integers(radices, size=(len(radices), len(prefixes)))
        for point, prefix in zip(digits.T, prefixes, strict=True):
            point[: len(prefix)] = prefix
        weights = np.array([self.length(prefix) / _POINTS_PER_REGION for prefix in prefixes])
        return weights, left_products(self.cores, digits)

    def orthonormal_on(self, prefix: Prefix) -> tuple[list[NDArray[Any]], NDArray[Any]]:
        """The P_a behind a `prefix`, as left-orthogonal cores times a matrix (last bond, a)."""
        cores, matrix = [], self._left_vector(prefix)
        for core in self.cores[len(prefix) :]:
            orthonormal, triangle = qr(extend_prefixes(matrix, core))
            cores.append(orthonormal.reshape(len(matrix), core.shape[1], -1))
            matrix = triangle
        return cores, matrix


def overlaps(cores: Cores, factors: Sequence[NDArray[Any]], count: int) -> NDArray[Any]:
    """The sums over n of a train times each of `count` products, with axes (product, last bond).

    `factors` has an array (value, product) for each digit.
    """
    vectors = np.ones((count, 1))
    for core, factor in zip(cores, factors, strict=True):
        extended = extend_prefixes(vectors, core).reshape(count, len(factor), -1)
        vectors = (factor.T[:, None] @ extended)[:, 0]
    return vectors


def basis_of_terms(terms: Sequence[Term], rtol: float) -> Basis:
    """The basis for a sum of `terms`, which have two sets of `SKETCH_COLUMNS` columns.

    It holds the first set within `rtol`. The second has the typical values.
    """
    rng = np.random.default_rng(0)
    sites = list(map(list, zip(*(term.cores for term in terms), strict=True)))
    # From the right, each bond gets random combinations of all suffixes and columns.
    weighted, typical = np.hsplit(np.vstack([term.columns for term in terms]), 2)
    sketches = [weighted]
    for cores in sites[:0:-1]:
        parts = np.split(sketches[0], np.cumsum([core.shape[2] for core in cores])[:-1])
        blocks = (np.tensordot(core, part, 1) for core, part in zip(cores, parts, strict=True))
        sketches.insert(0, _sketched(np.vstack([b.reshape(len(b), -1) for b in blocks]), rng))

    def extend(vectors: NDArray[Any], site: int) -> tuple[NDArray[Any], NDArray[Any]]:
        parts = np.split(vectors, np.cumsum([len(core) for core in sites[site]])[:-1], axis=1)
        vectors = np.hstack(list(map(extend_prefixes, parts, sites[site])))
        return vectors, vectors @ sketches[site]

    radices = [cores[0].shape[1] for cores in sites]
    cores, nodes, vectors = _nested_id(radices, np.ones((1, len(terms))), extend, rtol)
    return Basis(cores, nodes, vectors @ typical)


def convolved_basis(f: Basis, g: Basis, offset: int, rtol: float) -> tuple[Basis, NDArray[Any]]:
    """The basis for the circular sums C_ab(m) over s of P_a(s) Q_b(m - s + `offset`).

    Their values at its nodes come with it, with axes (node, a, b). The subtraction passes a carry
    from digit to digit. So the state of a prefix of m has, for each carry that the later digits
    may send, a matrix over the bonds of the two trains. These are never written as cores.
    """
    rng = np.random.default_rng(0)
    lengths = [f.length((0,) * site) for site in range(len(f.cores) + 1)]
    carries = [range((offset % n + 1 - n) // n, (offset % n + n - 1) // n + 1) for n in lengths]

    def weighted(states: NDArray[Any], bond: int) -> NDArray[Any]:
        rows = f.metrics[bond].T @ states @ g.metrics[bond]
        return _sketched(rows.reshape(len(rows), -1), rng)

    def extend(states: NDArray[Any], site: int) -> tuple[NDArray[Any], NDArray[Any]]:
        first, second, radix = f.cores[site], g.cores[site], f.radices[site]
        added = offset // lengths[site + 1] % radix
        shape = len(states), radix, len(carries[site + 1]), first.shape[2], second.shape[2]
        extended = np.zeros(shape, complex)
        for s in range(radix):
            halves = first[:, s].T @ states
            for m, k in np.ndindex(shape[1:3]):
                carry, digit = divmod(m - s + added + carries[site + 1][k], radix)
                extended[:, m, k] += halves[:, carries[site].index(carry)] @ second[:, digit]
        extended = extended.reshape(-1, *shape[2:])
        return extended, weighted(extended, site + 1)

    start = np.ones((1, len(carries[0]), 1, 1))  # Every carry out of the first digit wraps around.
    cores, nodes, states = _nested_id(f.radices, start, extend, rtol)
    return Basis(cores, nodes, weighted(states, -1)), states[:, 0]


def _nested_id(
    radices: Sequence[int],
    states: NDArray[Any],
    extend: Callable[[NDArray[Any], int], tuple[NDArray[Any], NDArray[Any]]],
    rtol: float,
) -> tuple[list[NDArray[Any]], list[Prefix], NDArray[Any]]:
    """The sweep from the left: the cores of the cardinal functions, the nodes, and their states.

    ``extend(states, site)`` gives the states of the prefixes with each value of one more digit,
    and for each a row of random combinations of its values. The ID is a column-pivoted QR of the
    transposed rows. Each row is first divided by the error that it may have at an `rtol` of 1: the
    lesser of its share of the 2-norm and of a multiple of its own size.
    """
    cores, nodes, gram = [], list[Prefix]([()]), np.ones((1, 1))
    for site, radix in enumerate(radices):
        states, block = extend(states, site)
        norms = np.linalg.norm(block, axis=1)
        # The 2-norm of a cardinal function is the root of the number of prefixes it stands for.
        cardinal_norms = np.sqrt(gram.diagonal().real).repeat(radix)
        peak = (norms * cardinal_norms).max() or 1.0
        # Even if all prefixes were as low as this, they would not count in the 1-norm.
        floor = peak / math.prod(radices[: site + 1]) / math.prod(radices[site + 1 :]) ** 0.5
        scales = np.minimum(peak / cardinal_norms, _RELATIVE_SLACK * np.maximum(norms, floor))
        scales = np.maximum(scales, norms.max() * np.finfo(float).eps / rtol)
        triangle, order = scipy.linalg.qr((block / scales[:, None]).T, mode="r", pivoting=True)
        rank = int((abs(triangle.diagonal()) > rtol).sum())
        if not 0 < rank <= _MAX_NODES:
            raise RouteDeclined("no small basis holds the leading variable")
        rows, weights = order[:rank], np.empty((len(block), rank), complex)
        weights[order] = scipy.linalg.solve_triangular(triangle[:rank, :rank], triangle[:rank]).T
        cores.append((weights * scales[:, None] / scales[rows]).reshape(-1, radix, rank))
        gram = next_gram(gram, cores[-1])
        states, nodes = states[rows], [(*nodes[row // radix], int(row % radix)) for row in rows]
    return cores, nodes, states


def _sketched(matrix: NDArray[Any], rng: np.random.Generator) -> NDArray[Any]:
    """Random combinations of the columns of a wide `matrix`, which keep the norms of its rows."""
    if matrix.shape[1] <= SKETCH_COLUMNS:
        return matrix
    mixer = rng.choice([-1.0, 1.0], (SKETCH_COLUMNS, matrix.shape[1])) / SKETCH_COLUMNS**0.5
    return real_matmul(mixer, matrix.T).T

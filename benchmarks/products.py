"""Products against the fastest of quimb's unpatched methods that meets the tolerance."""

import functools
import itertools
import math

import numpy as np
import quimb.tensor as qtn
from functions import bubble_factors, four_cusps, four_gaussians, green, square, zone
from measure import Run, Table, measure

import patchtt as ptt

# Tried in this order, each until it is slower than the best so far.
METHODS = ["src", "src-oversample", "srcmps", "zipup-oversample", "zipup", "fit", "dm", "direct"]
# quimb has no tolerance for a whole product. It is told the bond that ours needed, times these.
BOND_FACTORS = [1.1, 1.3, 1.6, 2.2, 3.0]


def best_of_quimb(network, bond, error_of, rtol, timeout, methods=METHODS, repeats=1):
    """The fastest run within rtol. If none ends in time, the limit is a lower bound."""
    best = Run(timeout, False, value="none in time")
    for method in methods:
        for factor in BOND_FACTORS:
            job = functools.partial(
                qtn.tensor_network_1d_compress,
                network,
                max_bond=math.ceil(factor * bond),
                cutoff=0.0,
                method=method,
            )
            # Small runs are repeated, which also keeps the search for contraction orders out.
            limit = best.seconds + (1.0 if repeats > 1 else 0.0)
            run = measure(job, error_of, repeats=repeats, timeout=limit)
            if not run.finished or run.seconds > best.seconds:
                break
            if run.value <= rtol:
                best = run._replace(value=f"{method}, error {run.value / rtol:.2f}")
                break
    return best


def hadamard_network(F, G):
    """The element-wise product as quimb takes it: one factor as a diagonal MPO on the other."""
    mps = F.to_mps()
    mps.permute_arrays("lrp")
    arrays = [mps[k].data[..., None] * np.eye(dim) for k, dim in enumerate(F.grid.site_dims)]
    return qtn.MatrixProductOperator(arrays).apply(G.to_mps(), contract=False)


def elementwise_case(table, name, F, G, rtol, *, timeout=None, methods=METHODS, repeats=1):
    """Time both, and measure the Frobenius errors: in full if that fits, or on random points."""
    if math.prod(F.grid.shape) <= 2**24:
        values = ptt.PatchCollection.to_dense
    else:
        positions = np.random.default_rng(0).integers(F.grid.shape, size=(20000, 2)).T

        def values(H):
            return H.at(*positions)

    exact = values(F) * values(G)

    def error(H):
        return np.linalg.norm(values(H) - exact) / np.linalg.norm(exact)

    job = functools.partial(ptt.multiply, F, G, rtol=rtol)
    mine = measure(job, lambda H: (H.max_bond(), error(H)), repeats=repeats)
    bond, own_error = mine.value
    theirs = best_of_quimb(
        hadamard_network(F, G),
        bond,
        lambda mps: error(ptt.from_quimb(mps, F.grid)),
        rtol,
        timeout or 25 * mine.seconds,
        methods,
        repeats,
    )
    sizes = f"{F.max_bond()}, {G.max_bond()}", bond
    figures = mine, f"{mine.peak_gb:.2f} GB", f"{own_error / rtol:.2f}"
    peer = (theirs, theirs.value, ratio(theirs, mine)) if methods else ("not run", "", "")
    table.row(name, *sizes, *figures, *peer)
    return math.sqrt(F.max_bond() * G.max_bond()), mine.seconds


def ratio(theirs, mine):
    return f"{'' if theirs.finished else '> '}{theirs.seconds / mine.seconds:.1f}"


def green_pair(delta, rtol):
    """Two Green's functions, each as one train in the Frobenius norm, which is quimb's."""
    pair = (ptt.interpolate(green(delta, omega), zone(), rtol=rtol) for omega in (0.1, 0.3))
    return [F.compress(max_bond=None, pointwise=False) for F in pair]


COLUMNS = (
    "input bonds",
    "output bond",
    "time",
    "peak memory",
    "error / rtol",
    "quimb",
    "its method",
    "ratio",
)


def small():
    table = Table("Element-wise products at small bonds", "Re G", *COLUMNS)
    for delta, rtol in ((8.0, 1e-2), (3.0, 1e-3), (1.5, 1e-3)):
        pair = green_pair(delta, rtol)
        elementwise_case(table, f"delta {delta}, rtol {rtol:g}", *pair, rtol, timeout=2, repeats=9)


def elementwise():
    table = Table("Element-wise products of single trains", "factors", *COLUMNS)
    # These two win at a bond of 100, and the gap to the others widens with the bond.
    fast = ["src", "srcmps"]
    points = [
        elementwise_case(table, f"Re G, delta {delta}", *green_pair(delta, 1e-6), 1e-6, **options)
        for delta, options in (
            (0.15, {}),
            (0.018, {"methods": fast[:1]}),
            (0.0058, {"methods": []}),
        )
    ]
    grid = ptt.Grid({"x": range(64), "y": range(64), "t": range(2048)}, layout="interleaved")
    factors = [ptt.from_dense(a, grid, rtol=1e-3, max_bond=None) for a in bubble_factors()]
    elementwise_case(table, "real-time bubble, rtol 1e-3", *factors, 1e-3, methods=fast)
    print(f"\nFitted exponent of the time in the bond: {np.polyfit(*np.log(points).T, 1)[0]:.2f}")


RTOL, BITS = 1e-12, 17
PATTERNS = {
    "default": ("auto", "auto", "auto"),
    "one train each": (None, "auto", "auto"),
    "worst: rows, columns": (90, ["x"], ["y"]),
    "best: summed variable": (90, ["s"], ["s"]),
    "general": (90, "sequential", "sequential"),
}


def matrix():
    columns = "patches", "pairs", "output patches", "time", "error / rtol", "quimb / ours"
    table = Table(f"The paper's matrix product, rtol {RTOL:g}", "pattern", *columns)
    theirs, same = quimb_matrix_product(*factors(None, "auto", "auto"))
    for name, pattern in {**PATTERNS, "quimb's own inputs": None}.items():
        A, B = factors(*pattern) if pattern else same
        error = matrix_error(A, B)
        job = functools.partial(ptt.contract, A, B, over="s", rtol=RTOL, pointwise=False)
        mine = measure(job, lambda C, e=error: (len(C), e(C)), repeats=3)
        pairs = sum(
            all(b.get(digit, value) == value for digit, value in a.items())
            for a, b in itertools.product(A.projectors, B.projectors)
        )
        count, our_error = mine.value
        sizes = f"{len(A)}, {len(B)}", pairs, count
        table.row(name, *sizes, mine, f"{our_error / RTOL:.2f}", ratio(theirs, mine))
    print(f"\nquimb: {theirs} ({theirs.value}).")


def factors(cap, first_order, second_order):
    grids = [square(names, (-2, 2), BITS, "interleaved") for names in ("xs", "sy")]
    build = functools.partial(ptt.interpolate, rtol=RTOL, max_bond=cap)
    return build(four_gaussians, grids[0], order=first_order), build(
        four_cusps, grids[1], order=second_order
    )


def matrix_error(A, B):
    """The Frobenius distance from a tighter product, which is itself checked by direct sums."""
    reference = ptt.contract(A, B, over="s", rtol=RTOL / 30, pointwise=False, method="sketch")
    rows, columns = np.random.default_rng(0).integers(2**BITS, size=(2, 8))
    left = np.array([A.isel(x=row).to_dense() for row in rows])
    sums = left @ np.array([B.isel(y=column).to_dense() for column in columns]).T
    typical = reference.norm() / 2**BITS
    assert abs(reference.at(rows[:, None], columns) - sums).mean() < RTOL / 10 * typical
    return lambda C: ptt.add(C, -reference, rtol=0.01, pointwise=False).norm() / reference.norm()


def quimb_matrix_product(A, B):
    first, second = A.to_mpo("x", "s", rtol=RTOL), B.to_mpo("s", "y", rtol=RTOL)
    grids = [square(names, (-2, 2), BITS) for names in ("xs", "sy", "xy")]
    A, B = ptt.from_quimb(first, grids[0]), ptt.from_quimb(second, grids[1])
    error = matrix_error(A, B)
    bond = ptt.contract(A, B, over="s", rtol=RTOL, max_bond=None).max_bond()
    network = first.apply(second, contract=False)
    best = best_of_quimb(network, bond, lambda mpo: error(ptt.from_quimb(mpo, grids[2])), RTOL, 20)
    bonds = f"bonds {first.max_bond()} and {second.max_bond()}, output {bond}"
    return best._replace(value=f"{best.value}; {bonds}"), (A, B)

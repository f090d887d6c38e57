"""The three applications of Grosso et al., at their sizes and against dense arrays."""

import functools
import logging
import logging.handlers
import time

import numpy as np
import quimb.tensor as qtn
import references as ref
from functions import bubble_factors
from measure import Table, measure
from products import best_of_quimb, ratio

import patchtt as ptt
from patchtt import physics

ZONE = (0, 2 * np.pi)
POINTS = 24
RUN_COLUMNS = "time", "peak memory", "parameters", "stages"


def staged(make_operands, application, error_of, timeout=1500):
    """The cells of RUN_COLUMNS, the error of the result, and the time without the operands'."""
    records = logging.handlers.BufferingHandler(10**6)

    def job():
        logger = logging.getLogger("patchtt.physics")
        logger.setLevel(logging.INFO)
        logger.addHandler(records)
        start = time.perf_counter()
        operands = make_operands()
        middle = time.perf_counter()
        return application(*operands), middle - start, time.perf_counter() - middle

    def inspect(outcome):
        result, before, own = outcome
        last = {r.args[0]: r.args[1] for r in records.buffer if len(r.args) == 2}
        stages = {"interpolate": before, "pilot and gains": own - sum(last.values()), **last}
        times = ", ".join(f"{name} {t:.3g}" for name, t in stages.items() if t > 0.005)
        return f"{result.num_params / 1e6:.2f}M", times, error_of(result), own

    run = measure(job, inspect, timeout=timeout)
    if not run.finished:
        raise SystemExit(f"{run.value} after {run}")
    params, times, error, own = run.value
    return (run, f"{run.peak_gb:.1f} GB", params, times), error, own


def dense(application, *operands):
    """The time without that of making the operands, and the peak memory."""

    def job():
        arrays = [array for make in operands for array in make()]
        start = time.perf_counter()
        application(*arrays)
        return time.perf_counter() - start

    run = measure(job, lambda seconds: seconds)
    return f"{run.value:.3g} s, {run.peak_gb:.1f} GB" if run.finished else run.value


def largest_error(values, exact):
    return abs(values - np.asarray(exact)).max() / abs(np.asarray(exact)).max()


def momenta_last(frequency, digits, bits):
    return [[(frequency, k)] for k in digits] + [[("kx", k), ("ky", k)] for k in range(bits)]


def sample_positions(k_bits, largest_m):
    """Momenta and steps in frequency: the centre and the corner, and then mostly small steps."""
    rng = np.random.default_rng(0)
    x, y = rng.integers(2**k_bits, size=(2, POINTS))
    m = (largest_m ** rng.uniform(-0.3, 1, POINTS)).astype(int)
    x[:2], y[:2], m[:2] = (0, 2 ** (k_bits - 1)), (0, 2 ** (k_bits - 1)), 0
    return x, y, m


def matsubara_array(bits, mu):
    k, n = np.linspace(*ZONE, 2**bits, endpoint=False), np.arange(2**bits) - 2 ** (bits - 1)
    return [ref.sampled(ref.matsubara_green(mu), k, k, n)]


def matsubara_case(bits, mu, rtol=1e-5):
    half = 2 ** (bits - 1)
    axes = {"kx": ZONE, "ky": ZONE, "n": range(-half, half)}
    grid = ptt.Grid(axes, bits=bits, layout=momenta_last("n", range(bits), bits))

    def error(chi):
        x, y, m = sample_positions(bits, half - 1)
        points = list(zip(x * np.pi / half, y * np.pi / half, m, strict=True))
        exact = [ref.matsubara_sum(bits, mu, *point) for point in points]
        return largest_error(chi.at(x, y, m + half), exact) / rtol

    cells, own_error, _ = staged(
        lambda: [ptt.interpolate(ref.matsubara_green(mu), grid, rtol=rtol / 100)],
        functools.partial(physics.matsubara_bubble, beta=ref.BETA, rtol=rtol, pointwise=False),
        error,
    )
    theirs = dense(ref.dense_matsubara, functools.partial(matsubara_array, bits, mu))
    return *cells, f"{own_error:.2f}", theirs


def matsubara():
    table = Table("Matsubara bubble", "bits", "mu", *RUN_COLUMNS, "error / rtol", "dense")
    for bits, mu in ((8, 1), (13, 1), (13, 0)):
        table.row(bits, mu, *matsubara_case(bits, mu))


def retarded_case(k_bits, w_bits, delta, rtol=1e-3):
    axes = {"kx": ZONE, "ky": ZONE, "w": (-ref.WINDOW, ref.WINDOW)}
    layout = momenta_last("w", reversed(range(w_bits)), k_bits)
    grid = ptt.Grid(axes, bits={"kx": k_bits, "ky": k_bits, "w": w_bits}, layout=layout)

    def error(chi):
        x, y, m = sample_positions(k_bits, 2 ** (w_bits - 2))
        exact = [ref.retarded_sum(k_bits, w_bits, delta, *at) for at in zip(x, y, m, strict=True)]
        return largest_error(chi.at(x, y, m + 2 ** (w_bits - 1)), exact) / rtol

    def array():
        spans = zip(axes.values(), grid.shape, strict=True)
        vectors = (np.linspace(*axis, count, endpoint=False) for axis, count in spans)
        return [ref.sampled(ref.retarded_green(delta), *vectors)]

    cells, own_error, _ = staged(
        lambda: [ptt.interpolate(ref.retarded_green(delta), grid, rtol=rtol / 100, max_bond=None)],
        functools.partial(physics.retarded_bubble, beta=ref.BETA, rtol=rtol, pointwise=False),
        error,
    )
    return *cells, f"{own_error:.2f}", dense(ref.dense_retarded, array)


def retarded():
    table = Table("Real-frequency bubble", "delta", *RUN_COLUMNS, "error / rtol", "dense")
    for delta in (0.3, 0.2):
        table.row(delta, *retarded_case(8, 12, delta))


def vertex_case(bits, rtol):
    half, rng = 2 ** (bits - 1), np.random.default_rng(0)

    def errors(side):
        anywhere = rng.integers(-half, half, size=(3, 4000))
        central = (anywhere * half ** -rng.random(4000)).astype(int)
        exact = ref.vertex_sum(bits, *anywhere)
        frobenius = np.linalg.norm(side(*anywhere) - exact) / np.linalg.norm(exact)
        return frobenius / rtol, largest_error(
            side(*central), ref.vertex_sum(bits, *central)
        ) / rtol

    cells, found, own = staged(
        lambda: physics.hubbard_atom(U=ref.ATOM.U, beta=ref.ATOM.beta, bits=bits, rtol=rtol),
        functools.partial(physics.bethe_salpeter, beta=ref.ATOM.beta, pointwise=False),
        errors,
    )
    theirs = dense(ref.dense_bethe_salpeter, functools.partial(ref.dense_vertices, bits))
    return *cells, f"{own:.3g} s", *(f"{error:.2f}" for error in found), theirs


def vertices():
    columns = "equation alone", "Frobenius error / rtol", "largest error / rtol", "dense"
    table = Table("Bethe-Salpeter equation", "bits", "rtol", *RUN_COLUMNS, *columns)
    for bits, rtol in (*((bits, 1e-7) for bits in range(5, 11)), (8, 1e-10)):
        table.row(bits, rtol, *vertex_case(bits, rtol))


def vertex_factors(bits, rtol, cap):
    """The irreducible vertex, and the bubble times the full one, over (n, i, m) and (i, n2, m)."""
    gamma, chi0, full = ref.dense_vertices(bits)
    arrays = np.moveaxis(gamma, 0, 2), np.moveaxis(chi0 @ full, 0, 2)
    grids = [ptt.Grid(dict.fromkeys(names, range(2**bits))) for names in ("nim", "ijm")]
    return [
        ptt.from_dense(*pair, rtol=rtol, max_bond=cap) for pair in zip(arrays, grids, strict=True)
    ]


def product_error(A, B, over):
    a, b = A.to_dense(), B.to_dense()
    exact = np.einsum("nim,ijm->nmj", a, b, optimize=True) if over else a * b
    return lambda C: np.linalg.norm(C.to_dense() - exact) / np.linalg.norm(exact)


def vertices_by_quimb(bits=7, rtol=1e-7):
    """Our larger product, and our whole equation, against quimb on that product."""
    A, B = vertex_factors(bits, rtol, None)
    operands = physics.hubbard_atom(U=ref.ATOM.U, beta=ref.ATOM.beta, bits=bits, rtol=rtol)
    mine = measure(
        lambda: physics.bethe_salpeter(*operands, beta=ref.ATOM.beta, pointwise=False), repeats=5
    )
    product, error = ptt.contract(A, B, over="i", max_bond=None), product_error(A, B, "i")
    same = measure(lambda: ptt.contract(A, B, over="i"), error, repeats=5)
    network = qtn.TensorNetwork()
    for k, (a, b) in enumerate(zip(*A.get_params(), *B.get_params(), strict=True)):
        # The first factor is an operator on the index (i, j, m), which changes only i.
        a = a.reshape(len(a), 2, 2, 2, -1)
        a = np.einsum("lnimr,mu,jv->lrnmjivu", a, np.eye(2), np.eye(2))
        indices = f"a{k}", f"a{k + 1}", f"k{k}", f"s{k}"
        network |= qtn.Tensor(a.reshape(*a.shape[:2], 8, 8), indices, f"I{k}")
        network |= qtn.Tensor(b, (f"b{k}", f"s{k}", f"b{k + 1}"), f"I{k}")
    network.squeeze_()
    network.view_as_(qtn.MatrixProductState, like=product.to_mps())
    theirs = best_of_quimb(
        network,
        product.max_bond(),
        lambda mps: error(ptt.from_quimb(mps, product.grid)),
        rtol,
        30 * mine.seconds,
        ["src", "srcmps", "zipup"],
    )
    bonds = f"{A.max_bond()} and {B.max_bond()}, output {product.max_bond()}"
    print(f"\nBethe-Salpeter, {bits} bits, bonds {bonds}: quimb {theirs} ({theirs.value})")
    print(f"Our product: {same}, error {same.value / rtol:.2f}, ratio {ratio(theirs, same)}")
    print(f"Our whole equation: {mine}, ratio {ratio(theirs, mine)}")


def from_arrays(arrays, layout, rtol, cap):
    grid = ptt.Grid(dict(zip("xyt", map(range, arrays[0].shape), strict=True)), layout=layout)
    return [ptt.from_dense(array, grid, rtol=rtol, max_bond=cap) for array in arrays]


def patched():
    """The product stage alone, from factors that are one train each or patched under a cap."""
    imaginary = ref.dense_matsubara_factors(*matsubara_array(7, 1))
    cases = {
        "Matsubara, 21 bits": (functools.partial(from_arrays, imaginary, [("x", "y"), "t"]), 1e-5),
        "real time, 23 bits": (
            functools.partial(from_arrays, bubble_factors(), "interleaved"),
            1e-3,
        ),
        "Bethe-Salpeter, 24 bits": (functools.partial(vertex_factors, 8), 1e-7),
    }
    columns = "cap", "patches", "largest bond", "default kernel", "error / rtol", "chi^4 kernel"
    table = Table("The product stage, patched and not", "factors", *columns)
    for name, (factors, rtol) in cases.items():
        over = "i" if "Salpeter" in name else ()
        for cap in (None, 120, 60):
            A, B = factors(rtol, cap)
            job = functools.partial(ptt.contract, A, B, over=over, max_bond=cap)
            default = measure(job, product_error(A, B, over))
            sketch = measure(functools.partial(job, method="sketch"), timeout=60)
            sizes = f"{len(A)}, {len(B)}", max(A.max_bond(), B.max_bond())
            table.row(name, cap, *sizes, default, f"{default.value / rtol:.2f}", sketch)

"""The three applications of Grosso et al., at their sizes and against their peers."""

import functools
import importlib.machinery
import itertools
import tempfile
import time
import types
from collections import Counter
from pathlib import Path

import numpy as np
import quimb.tensor as qtn
import references as ref
import scipy.fft
import sparse_ir
from functions import bubble_factors
from measure import Run, Table, computed, measure
from operations import Runner
from products import best_of_quimb, ratio

import patchtt as ptt
from patchtt import physics

POINTS = 24


def largest_error(values, exact):
    return abs(values - np.asarray(exact)).max() / abs(np.asarray(exact)).max()


def sample_positions(k_bits, largest_m):
    """Momenta and steps in frequency: the centre and the corner, and then mostly small steps."""
    rng = np.random.default_rng(0)
    x, y = rng.integers(2**k_bits, size=(2, POINTS))
    m = (largest_m ** rng.uniform(-0.3, 1, POINTS)).astype(int)
    x[:2], y[:2], m[:2] = (0, 2 ** (k_bits - 1)), (0, 2 ** (k_bits - 1)), 0
    return x, y, m


def retarded_error(chi):
    x, y, m = sample_positions(8, 1024)
    exact = [ref.retarded_sum(8, 12, 0.3, *at) for at in zip(x, y, m, strict=True)]
    return largest_error(chi.at(x, y, m + 2048), exact)


def vertex_error(side):
    """On points that favour low frequencies."""
    rng = np.random.default_rng(0)
    points = (rng.integers(-512, 512, size=(3, 4000)) * 512 ** -rng.random(4000)).astype(int)
    return largest_error(side(*points), ref.vertex_sum(10, *points))


def paper():
    """From operands in files, with default options."""
    cases = [
        ("retarded G", "real-frequency bubble", 1e-3, retarded_error),
        ("atom", "Bethe-Salpeter equation", 1e-7, vertex_error),
    ]
    columns = "time", "peak memory", "entries", "error / rtol"
    table = Table("The applications at the paper's sizes", "application", *columns)
    with tempfile.TemporaryDirectory() as folder:
        run = Runner(folder)
        for operand, name, rtol, error in cases:
            seconds, peak, entries = run(operand, name, "numpy", path := f"{folder}/result.h5")
            ours = f"{seconds:.3g} s", f"{peak:.1f} GB", f"{entries / 1e6:.1f}M"
            found = f"{error(ptt.load(path)) / rtol:.2f}"
            table.row(name, *ours, found)


def by_sparse_ir(bases, count):
    """The bubble's coefficients in the bosonic basis, on count^2 momenta."""
    k = 2 * np.pi * np.arange(count) / count
    frequencies = 1j * np.pi / bases.beta * bases.smpl_wn_f.sampling_points[:, None]
    G = 1 / (frequencies - ref.band(k[:, None], k, 1).ravel())
    g = bases.smpl_tau_f.evaluate(bases.smpl_wn_f.fit(G, axis=0).real.copy(), axis=0)
    g = scipy.fft.rfft2(g.reshape(-1, count, count), norm="forward").real
    # The times are symmetric about beta / 2, and the lattice about the origin.
    chi = scipy.fft.irfft2(-g * g[::-1], norm="forward").reshape(len(g), -1)
    return bases.smpl_tau_b.fit(chi, axis=0).reshape(-1, count, count)


def bubbles_at(table, beta, momentum_bits, frequency_bits, counts, rtol=1e-5):
    """Our bubble from a stored G, and that of sparse-ir on each of some `counts` of momenta."""
    x, y, m = np.array(
        [(0, 0, 0), (32, 21, 0), (32, 32, 0), (11, 11, 0), (3, 20, 1), (32, 32, 3)]
    ).T
    qx, qy, half = x * np.pi / 32, y * np.pi / 32, 2 ** (frequency_bits - 1)
    exact = [ref.lindhard(beta, *point) for point in zip(qx, qy, m, strict=True)]

    def row(name, preparation, run):
        cells = f"{run.peak_gb:.1f} GB", f"{run.value / rtol:.2f}" if run.finished else run.value
        table.row(beta, name, preparation, run, *cells)

    def our_error(chi):
        return largest_error(chi(qx, qy, m) - beta / (2 * half * np.pi**2), exact)

    axes = {"kx": (0, 2 * np.pi), "ky": (0, 2 * np.pi), "n": range(-half, half)}
    grid = ptt.Grid(axes, bits=momentum_bits, layout=["n", ("kx", "ky")])
    with tempfile.TemporaryDirectory() as folder:
        path, green = f"{folder}/G.h5", ref.matsubara_green(1, beta)
        stored = measure(
            lambda: ptt.interpolate(green, grid, rtol=rtol / 100),
            lambda G: G.save(path),
            timeout=3600,
        )
        ours = measure(
            lambda: physics.matsubara_bubble(ptt.load(path), beta=beta, rtol=rtol),
            our_error,
            timeout=3600,
        )
    row(f"patchtt, 2 x {momentum_bits} + {frequency_bits} bits", stored, ours)

    start = time.process_time()
    bases = sparse_ir.FiniteTempBasisSet(float(beta), 10.0, rtol / 10)
    preparation, at_m = Run(time.process_time() - start), bases.basis_b.uhat(2 * m)
    for count in counts:

        def their_error(chi, step=count // 64):
            return largest_error((at_m * chi[:, x * step, y * step]).sum(axis=0), exact)

        run = measure(functools.partial(by_sparse_ir, bases, count), their_error)
        row(f"sparse-ir, {count}^2 momenta", preparation, run)


def against_sparse_ir():
    """The preparation is the interpolation of G for us, and the basis for sparse-ir."""
    columns = "beta", "code", "preparation", "bubble", "peak memory", "error / rtol"
    table = Table("The Matsubara bubble against sparse-ir", *columns)
    bubbles_at(table, 100, 13, 13, (512, 1024))
    bubbles_at(table, 400, 15, 30, (2048, 4096))
    bubbles_at(table, 1000, 16, 30, ())


def hubbard_loop(beta=100.0, iterations=3):
    """The first iterations of examples/hubbard.py, with the share of each of its steps."""
    path = Path(__file__).parents[1] / "examples" / "hubbard.py"
    example = importlib.machinery.SourceFileLoader("hubbard", str(path))
    steps, seconds = ("dyson", "occupation", "bubble", "self_energy", "mix"), Counter()
    module = types.ModuleType(example.name)
    example.exec_module(module)

    def timed(step, *arguments):
        start = time.process_time()
        result = computed(step(*arguments))
        seconds[step.__name__] += time.process_time() - start
        return result

    for name in steps:
        setattr(module, name, functools.partial(timed, getattr(module, name)))
    model = {"U": 3.0, "beta": beta, "density": 0.8, "mixing": 0.8, "rtol": 1e-4}
    table = Table(f"The Hubbard loop at beta = {beta:g}", "iteration", "time", *steps, "density")
    loop = module.iterations(module.lattice(12, 20), **model)
    for count, (*_, density, _) in enumerate(itertools.islice(loop, iterations), 1):
        shares = (f"{seconds[name] / seconds.total():.0%}" for name in steps)
        table.row(count, Run(seconds.total()), *shares, f"{density:.3f}")
        seconds.clear()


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
    k = np.arange(128) * np.pi / 64
    imaginary = ref.dense_matsubara_factors(
        ref.sampled(ref.matsubara_green(1), k, k, np.arange(-64, 64))
    )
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

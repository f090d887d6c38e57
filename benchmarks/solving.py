"""Linear systems against seemps, scipy and numpy, and a thermal state against plain quimb."""

import functools
import itertools
import math
import runpy
import time
from pathlib import Path

import numpy as np
import quimb.tensor as qtn
import scipy.fft
import scipy.sparse as sparse
import scipy.sparse.linalg
from measure import Table, measure
from seemps.operators import MPO
from seemps.solve import dmrg_solve
from seemps.state import DEFAULT_STRATEGY, MPS

import patchtt as ptt
from patchtt import operators, physics

# Sums of products of a function of x and one of y.
SOURCES = {
    "Gaussian": (lambda x: np.exp(-50 * (x - 0.3) ** 2), lambda y: np.exp(-50 * (y - 0.6) ** 2)),
    "constant": (np.ones_like, np.ones_like),
}
POTENTIAL = [
    (lambda x: 200 * np.exp(-10 * (x - 0.5) ** 2), lambda y: np.exp(-10 * (y - 0.5) ** 2)),
    (lambda x: 100 * x, lambda y: y),
]
PROBLEMS = {
    "Poisson": ("Gaussian", []),
    "Schrödinger": ("Gaussian", POTENTIAL),
    "Poisson, constant source": ("constant", []),
}
MODES = 512
sines = functools.partial(scipy.fft.dst, type=1, norm="ortho")


def equation(name, bits, layout):
    """-Laplacian + V on the unit square. The operands are far more accurate than any solve."""
    grid, (source, terms) = (
        ptt.Grid({"x": (0, 1), "y": (0, 1)}, bits=bits, layout=layout),
        PROBLEMS[name],
    )

    def function(pairs):
        return ptt.interpolate(
            lambda x, y: sum(f(x) * g(y) for f, g in pairs), grid, rtol=1e-10, max_bond=None
        )

    A = -operators.laplacian(grid)
    return A + operators.diagonal(function(terms)) if terms else A, function([SOURCES[source]])


@functools.cache
def reference(name, bits):
    """Positions from the edges to the middle, and the solution on all their pairs.

    The sine transform solves Poisson's equation exactly. What the potential changes is smooth, and
    is solved for in the lowest modes.
    """
    length, (source, terms) = 2**bits, PROBLEMS[name]
    near = np.geomspace(1, length / 2, 16).astype(int) - 1
    places = np.unique([*near, *(length - 1 - near), *range(length // 50, length, length // 32)])
    t, numbers = np.arange(length) / length, np.arange(1, length + 1)
    energies = (2 * length * np.sin(numbers * np.pi / (2 * length + 2))) ** 2
    waves = sines(1.0 * (places[:, None] == numbers - 1))
    f, g = (sines(factor(t)) for factor in SOURCES[source])
    values = sum(
        (waves * f)[:, part] @ (1 / np.add.outer(energies[part], energies) @ (waves * g).T)
        for part in np.split(np.arange(length), length // MODES)
    )
    if terms:
        modes, sums = sines(np.eye(MODES, length)), np.add.outer(*[energies[:MODES]] * 2)
        pairs = [[(modes * factor(t)) @ modes.T for factor in pair] for pair in terms]
        plain, size = np.outer(f[:MODES], g[:MODES]) / sums, MODES**2
        step = scipy.sparse.linalg.LinearOperator(
            (size, size),
            lambda u: u + sum(p @ u.reshape(MODES, -1) @ q / sums for p, q in pairs).ravel(),
        )
        whole = scipy.sparse.linalg.gmres(step, plain.ravel(), rtol=1e-13)[0].reshape(MODES, -1)
        values = values + waves[:, :MODES] @ (whole - plain) @ waves[:, :MODES].T
    return places, values


def error_of(name, bits, values_at):
    places, exact = reference(name, bits)
    return abs(values_at(places[:, None], places) - exact).max() / abs(exact).max()


def by_scipy(name, bits):
    t, (source, terms) = np.arange(2**bits) / 2**bits, PROBLEMS[name]
    line = sparse.diags_array([-1.0, 2, -1], offsets=[-1, 0, 1], shape=(len(t),) * 2) * 4**bits
    potential = sum((np.outer(f(t), g(t)) for f, g in terms), np.zeros((len(t),) * 2))
    matrix = sparse.kronsum(line, line) + sparse.diags_array(potential.ravel())
    rhs = np.outer(*(factor(t) for factor in SOURCES[source]))
    solution = scipy.sparse.linalg.spsolve(matrix.tocsc(), rhs.ravel(), "MMD_AT_PLUS_A")
    return solution.reshape(rhs.shape)


def ours(name, bits, layout, rtol, repeats=1):
    A, b = equation(name, bits, layout)
    reference(name, bits)
    return measure(
        lambda: ptt.solve(A, b, rtol=rtol),
        lambda x: (error_of(name, bits, x.at), x.max_bond()),
        repeats=repeats,
    )


def poisson():
    ptt.solve(*equation("Schrödinger", 7, "fused"), rtol=1e-4)
    table = Table("Solves at rtol=1e-8", "problem", "bits", "by", "time", "memory", "bond", "error")
    for name, bits in itertools.product(PROBLEMS, (10, 15)):
        for layout in ("serial", "fused")[: 1 if "constant" in name else 2]:
            run = ours(name, bits, layout, 1e-8)
            table.row(
                name,
                bits,
                layout,
                run,
                f"{run.peak_gb:.2f} GB",
                run.value[1],
                f"{run.value[0]:.0e}",
            )
        if bits == 10 and "constant" not in name:
            run = measure(
                functools.partial(by_scipy, name, bits),
                lambda u, name=name: error_of(name, 10, lambda *places: u[places]),
            )
            table.row(name, bits, "spsolve", run, f"{run.peak_gb:.2f} GB", "", f"{run.value:.0e}")


WIDTH, CENTRE = 1e-6, (0.3, 0.6, 0.45)


def narrow_source(*point):
    """A Gaussian of the `WIDTH`, on the source whose solution is a product of sines."""
    squares = sum((x - c) ** 2 for x, c in zip(point, CENTRE, strict=False))
    smooth = len(point) * np.pi**2 * math.prod(np.sin(np.pi * x) for x in point)
    return np.exp(-squares / WIDTH**2) / WIDTH**2, smooth


def narrow_solution(*point):
    """The time integral of the Gaussian as it spreads, with its images in the walls."""
    t, images = np.exp(np.arange(-52, 1.5, 0.2)), 2.0 * np.arange(-10, 11)[:, None]
    spread, integrand = WIDTH**2 + 4 * t, 0.2 * t / WIDTH**2
    for x, c in zip(point, CENTRE, strict=False):
        x = x[:, None, None]
        heat = np.exp(-((x - c - images) ** 2) / spread) - np.exp(-((x + c - images) ** 2) / spread)
        integrand = integrand * heat.sum(axis=1) * WIDTH / np.sqrt(spread)
    return integrand.sum(axis=1) + math.prod(np.sin(np.pi * x) for x in point)


def fine_poisson():
    """Errors are the largest within 10 widths of the source, and at all greater distances."""
    columns = "layout", "time", "memory", "entries", "error at the source", "elsewhere"
    table, rng = (
        Table("Poisson's equation at rtol=1e-6", "bits", *columns),
        np.random.default_rng(0),
    )
    for (count, bits), layout in itertools.product([(2, 40), (3, 30)], ("serial", "fused")):
        grid = ptt.Grid(dict.fromkeys("xyz"[:count], (0, 1)), bits=bits, layout=layout)
        centre = CENTRE[:count]
        parts = [
            ptt.interpolate(lambda *x, k=k: narrow_source(*x)[k], grid, rtol=1e-9, pivots=[centre])
            for k in range(2)
        ]
        distances = np.geomspace(WIDTH / 10, 0.3, 2000)
        points = np.array(centre)[:, None] + distances * rng.uniform(-1, 1, (count, 2000))
        points = np.round(points * 2**bits) / 2**bits
        exact, is_near = narrow_solution(*points), distances < 10 * WIDTH

        def inspect(u, points=points, exact=exact, is_near=is_near):
            errors = abs(u(*points) - exact) / exact.max()
            return f"{u.num_params / 1e6:.2f}M", *(
                f"{errors[m].max():.0e}" for m in (is_near, ~is_near)
            )

        A, b = -operators.laplacian(grid), ptt.add(*parts, rtol=1e-9)
        run = measure(
            functools.partial(ptt.solve, A, b, rtol=1e-6), inspect, clock=time.process_time
        )
        table.row(
            f"{count} x {bits}",
            layout,
            run,
            f"{run.peak_gb:.1f} GB",
            *(run.value if run.finished else ()),
        )


def by_seemps(name, A, b, bond, cutoff, rtol, sweeps):
    cores = [np.array(core) for core in A.get_params()[0]]
    matrix = MPO([core.reshape(len(core), 2, 2, -1) for core in cores])
    rhs = MPS([np.array(core) for core in b.get_params()[0]])
    strategy = DEFAULT_STRATEGY.replace(tolerance=cutoff, max_bond_dimension=bond)

    def inspect(result):
        first, *middle, last = result[0]
        x = qtn.MatrixProductState([first[0], *middle, last[..., 0]], shape="lpr")
        return error_of(name, 15, ptt.from_quimb(x, b.grid).at)

    options = {"maxiter": sweeps, "rtol": rtol, "strategy": strategy, "method": "cg"}
    return measure(lambda: dmrg_solve(matrix, rhs, **options), inspect, timeout=40)


def against_seemps():
    """seemps has no setting for the error of x. Each of its runs that no other beats is matched."""
    ptt.solve(*equation("Schrödinger", 7, "fused"), rtol=1e-4)
    columns = (
        "seemps: bond, cutoff, rtol, sweeps",
        "time",
        "error",
        "our rtol",
        "time",
        "error",
        "ratio",
    )
    table = Table("15 bits, serial", "problem", *columns)
    settings = [
        (13, 1e-20, 1e-4, 7),
        (16, 1e-20, 1e-4, 8),
        (16, 1e-24, 1e-5, 9),
        (16, 1e-28, 1e-5, 10),
        (20, 1e-24, 1e-6, 10),
        (20, 1e-28, 1e-7, 12),
    ]
    for name in list(PROBLEMS)[:2]:
        by_rtol = {rtol: ours(name, 15, "serial", rtol, 3) for rtol in np.logspace(-3, -8, 11)}
        operands, least = equation(name, 15, "serial"), np.inf
        runs = [(by_seemps(name, *operands, *setting), setting) for setting in settings]
        for run, setting in sorted(runs, key=lambda pair: pair[0].seconds):
            if run.finished and run.value < least:
                least = run.value
                rtol = max(
                    (k for k in by_rtol if by_rtol[k].value[0] <= least), default=min(by_rtol)
                )
                match = (
                    by_rtol[rtol],
                    f"{by_rtol[rtol].value[0]:.0e}",
                    f"{run.seconds / by_rtol[rtol].seconds:.1f}",
                )
                table.row(name, setting, run, f"{least:.0e}", f"{rtol:.0e}", *match)


def patches():
    """Joining an operator's patches, which `solve` does, against GMRES over patched products."""
    grid = ptt.Grid({"x": (0, 1)}, bits=20)
    one = operators.identity(grid)
    table = Table(
        "x + K x = b on 20 bits, at rtol=1e-6", "patches of K", "joined", "GMRES", "difference"
    )
    b = ptt.interpolate(lambda x: np.cos(9 * x), grid, rtol=1e-6)
    for cap in (24, 16):
        K = ptt.interpolate(lambda x, y: 1 / (0.02 + (x - y) ** 2 + x * y), one.grid, max_bond=cap)
        K = K / 2**20
        joined = measure(functools.partial(ptt.solve, one + K, b, rtol=1e-6), lambda x: x)
        iterated = measure(functools.partial(gmres, K, b, 1e-7), lambda x: x)
        gap = (
            abs((joined.value - iterated.value).to_dense()).max()
            / abs(joined.value.to_dense()).max()
        )
        table.row(len(K), joined, iterated, f"{gap:.0e}")


def gmres(K, b, rtol):
    basis, columns = [(b / b.norm()).compress(rtol=rtol / 10)], np.zeros((41, 40))
    for k in range(40):
        new = basis[-1] + K.apply(basis[-1])
        for j, vector in enumerate(basis):
            columns[j, k] = new.overlap(vector)
            new = new - columns[j, k] * vector
        columns[k + 1, k] = new.norm()
        weights, square, *_ = np.linalg.lstsq(columns[: k + 2, : k + 1], np.eye(k + 2)[0])
        if square[0] < rtol**2:
            break
        basis.append(new / columns[k + 1, k])
    return b.norm() * sum(weight * vector for weight, vector in zip(weights, basis, strict=False))


def numpy_loop(gamma, chi0, frequencies):
    """One solve for each bosonic frequency, with its matrices written out as it goes."""
    for m in frequencies:
        g, c = (F.isel(m=m).to_dense() for F in (gamma, chi0))
        yield np.linalg.solve(np.eye(len(g)) + g * c.diagonal(), g)


def bethe_salpeter():
    columns = "time", "memory", "entries", "error / rtol", "numpy: time", "memory"
    table = Table("The atom's equation at U = 3, beta = 1 and rtol=1e-6", "bits", *columns)
    for bits in range(5, 10):
        gamma, chi0, _ = physics.hubbard_atom(U=3, beta=1, bits=bits, rtol=1e-6)
        some = 2 ** (bits - 1) + np.array([0, 1, -1, 2, -7, 2 ** (bits - 2), -(2 ** (bits - 1))])
        exact = np.array(list(numpy_loop(gamma, chi0, some)))

        def inspect(F, some=some, exact=exact):
            values = np.array([F.isel(m=m).to_dense() for m in some])
            return F.num_params, abs(values - exact).max() / abs(exact).max() / F.rtol

        run = measure(functools.partial(physics.solve_bethe_salpeter, gamma, chi0, beta=1), inspect)
        loop = measure(lambda g=gamma, c=chi0: list(numpy_loop(g, c, range(g.shape[2]))))
        cells = f"{run.peak_gb:.2f} GB", f"{run.value[0] / 1e6:.2f}M", f"{run.value[1]:.2f}"
        table.row(bits, run, *cells, loop, f"{loop.peak_gb:.2f} GB")


def thermal_by_quimb(example, spins, bond, method):
    H, tau = qtn.MPO_ham_heis(spins, j=(1, 1, 0)), example["TAU"]
    rho = one = qtn.MPO_identity(spins)
    for order in range(example["ORDER"], 0, -1):
        rho = one - H.apply(rho) * (tau / order)
        rho.compress(max_bond=bond, cutoff=1e-28)
    logarithm = 0.0
    for _ in range(example["SQUARINGS"]):
        logarithm, rho = 2 * (logarithm + np.log(rho.norm())), rho / rho.norm()
        product = rho.apply(rho, contract=False)
        rho = qtn.tensor_network_1d_compress(product, bond, cutoff=0.0, method=method)
    return -2 * (logarithm + np.log(rho.norm())) / (example["BETA"] * spins)


def thermal(spins=50, bond=40):
    example = runpy.run_path(str(Path(__file__).parents[1] / "examples" / "thermal_state.py"))
    jobs = {"patchtt": example["free_energy"]}
    for method in ("zipup", "src-oversample", "fit"):
        jobs[f"quimb, {method}"] = functools.partial(thermal_by_quimb, example, method=method)
    table, exact = (
        Table(f"XTRG, {spins} spins, bond {bond}", "by", "time", "error"),
        example["exact_free_energy"](spins),
    )
    for name, job in jobs.items():
        job(4, 4)
        run = measure(
            functools.partial(job, spins, bond), lambda f: f"{abs(f - exact):.0e}", timeout=200
        )
        table.row(name, run, run.value)

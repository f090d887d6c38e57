"""Operations on large operands, and on idle and busy cores. Each run is a new process."""

import compileall
import contextlib
import json
import os
import resource
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import psutil
import references as ref
from measure import Table, cap_memory, computed
from threadpoolctl import threadpool_limits

import patchtt as ptt

TRIES = 4
SIGMA = complex(os.environ.get("SIGMA", 0.3 - 0.01j))
FIRST_RESULT = """
import time
start = time.perf_counter()
import numpy as np, patchtt as ptt
grid = ptt.Grid({"kx": (-np.pi, np.pi), "ky": (-np.pi, np.pi)}, bits=15)
f = lambda kx, ky: 1 / (0.1 + 2 * np.cos(kx) + 2 * np.cos(ky) + 0.01j)
ptt.interpolate(f, grid, rtol=1e-5)(0.3, -1.2)
print(time.perf_counter() - start)
"""


def green(kx, ky):
    return 1 / (0.1 + 2 * np.cos(kx) + 2 * np.cos(ky) + 0.01j)


def dyson(g):
    return 1 / (1 / g - SIGMA)


def zone(bits):
    return ptt.Grid(dict.fromkeys(("kx", "ky"), (-np.pi, np.pi)), bits=bits)


def lattice_green(name, axis, digits, bits, f, **options):
    """With the frequency on its own sites, ahead of the fused momenta."""
    layout = [[(name, k)] for k in digits] + [[("kx", k), ("ky", k)] for k in range(bits)]
    axes = {"kx": (0, 2 * np.pi), "ky": (0, 2 * np.pi), name: axis}
    grid = ptt.Grid(axes, bits={"kx": bits, "ky": bits, name: len(digits)}, layout=layout)
    return ptt.interpolate(f, grid, **options)


def waves():
    from growth import blocks  # noqa: PLC0415

    return blocks(10_000)


OPERANDS = {
    "G": lambda: ptt.interpolate(green, zone(15), rtol=1e-5),
    "G on 8 bits": lambda: ptt.interpolate(green, zone(8), rtol=1e-5),
    "Matsubara G": lambda: lattice_green(
        "n", range(-4096, 4096), range(13), 13, ref.matsubara_green(1), rtol=1e-7
    ),
    "retarded G": lambda: lattice_green(
        "w", (-16, 16), range(12)[::-1], 8, ref.retarded_green(0.3), rtol=1e-5, max_bond=None
    ),
    "atom": lambda: ptt.physics.hubbard_atom(U=3, beta=1, bits=10, rtol=1e-7),
    "10,000 patches": waves,
}


def by_trains(F):
    # compare.py imports this module under earlier commits, which may lack the routes.
    from patchtt._util.routes import force_route  # noqa: PLC0415

    with force_route("fft", "trains"):
        return ptt.fft(F)


def matrix_products(_):
    """Independent ones, on plain threads."""
    count, matrix = int(os.environ["OPENBLAS_NUM_THREADS"]), np.ones((400, 400), complex)
    with threadpool_limits(1), ThreadPoolExecutor(count) as pool:
        list(pool.map(lambda _: (matrix @ matrix)[0, 0], range(100)))


CALLS = {
    "fft": ptt.fft,
    "fft by trains": by_trains,
    "reflect": lambda F: F.reflect(),
    "roll": lambda F: F.roll(kx=12345),
    "Dyson step": lambda F: ptt.elementwise(dyson, F),
    "interpolating it": lambda F: ptt.interpolate(lambda *k: dyson(green(*k)), F.grid, rtol=1e-5),
    "one train": lambda F: F.compress(max_bond=None),
    "one train, in the norm": lambda F: F.compress(max_bond=None, pointwise=False),
    "Matsubara bubble": lambda G: ptt.physics.matsubara_bubble(G, beta=ref.BETA, rtol=1e-5),
    "real-frequency bubble": lambda G: ptt.physics.retarded_bubble(G, beta=ref.BETA, rtol=1e-3),
    "Bethe-Salpeter equation": lambda *own: ptt.physics.bethe_salpeter(*own, beta=1),
    "matrix products": matrix_products,
    "F + F": lambda F: ptt.add(F, F),  # The operator would see that it is 2 * F.
    "F + conj F": lambda F: F + F.conj(),
    "F * F": lambda F: F * F,
    "F * conj F, and a value": lambda F: (F * F.conj())(0.3, -1.2),
}


def stolen():
    """The seconds so far that the host of a virtual machine has kept its cores waiting."""
    return getattr(psutil.cpu_times(), "steal", 0.0)


def child(path, name, backend="numpy", kept=None):
    """Time one call, after the same on a small function has loaded its kernels."""
    cap_memory()
    if name in OPERANDS:
        made = OPERANDS[name]()
        Path(path).mkdir()
        for number, F in enumerate(made if isinstance(made, tuple) else [made]):
            F.save(Path(path) / f"{number}.h5")
        return
    F, *others = map(ptt.load, sorted(Path(path).iterdir()))
    small = ptt.interpolate(lambda *k: 1 / (3 + np.cos(sum(k))) + 1j, zone(10))
    ptt.fft(small * small + ptt.elementwise(dyson, small)).to_dense()
    if backend == "jax":
        import jax  # noqa: PLC0415

        jax.config.update("jax_enable_x64", True)
        F = F.to("jax")
    start, before = time.perf_counter(), stolen()
    result = computed(CALLS[name](F, *others))
    seconds, peak = time.perf_counter() - start, resource.getrusage(0).ru_maxrss / 2**20
    if kept:
        result.save(kept)
    print(json.dumps([seconds, peak, getattr(result, "num_params", 0), stolen() - before]))


class Runner:
    def __init__(self, folder):
        self.folder = Path(folder)
        compileall.compile_dir(Path(ptt.__file__).parent, quiet=1)  # As pip does when it installs.

    def __call__(self, operand, *call, threads=1):
        """The seconds, the peak memory in GB and the entries of the result.

        A run is repeated if other virtual machines took a tenth of its time.
        """
        path = self.folder / operand
        if not path.exists():
            self.python(__file__, path, operand, threads=1)
        for _ in range(TRIES):
            output = self.python(__file__, path, *call, threads=threads)
            *figures, lost = json.loads(output)
            if lost <= figures[0] / 10:
                break
        else:
            print(f"The host withheld {lost:.2g} s of {figures[0]:.2g} s.", file=sys.stderr)
        return figures

    def python(self, *arguments, threads, **more):
        environment = {
            **os.environ,
            **dict.fromkeys(("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS"), str(threads)),
        }
        return subprocess.check_output([sys.executable, *arguments], env=environment | more)


def operations():
    cases = [("G", name) for name in ("fft", "fft by trains", "reflect", "roll")]
    cases += [("Matsubara G", "one train"), ("Matsubara G", "one train, in the norm")]
    cases += [("10,000 patches", "F + F"), ("10,000 patches", "F * F")]
    columns = "time", "peak memory", "entries"
    table = Table("Operations", "operand", "call", *columns)
    with tempfile.TemporaryDirectory() as folder:
        run = Runner(folder)
        for operand, name in cases:
            seconds, peak, entries = run(operand, name)
            ours = f"{seconds:.3g} s", f"{peak:.1f} GB", f"{entries / 1e6:.2f}M"
            table.row(operand, name, *ours)
        times = (run("G on 8 bits", "F * conj F, and a value", own)[0] for own in ("numpy", "jax"))
        print("A product and a value on 8 bits: numpy {:.3g} s, jax {:.3g} s".format(*times))


def dyson_steps():
    """`elementwise` and `interpolate` take turns, since the machine's speed drifts."""
    columns = "elementwise", "its entries", "interpolate", "its entries", "ratio", "its range"
    table = Table("A Dyson step", "self-energy", *columns)
    with tempfile.TemporaryDirectory() as folder:
        run = Runner(folder)
        for sigma in (0.3, SIGMA, -1 - 0.01j, 1, 0.4 - 0.03j):
            os.environ["SIGMA"] = str(sigma)
            names = "Dyson step", "interpolating it"
            ours, direct = np.transpose(
                [[run("G", n) for n in names] for _ in range(21)], (1, 2, 0)
            )
            cells = [
                cell
                for seconds, _, entries in (ours, direct)
                for cell in (f"{np.median(seconds):.3g} s", f"{entries[0] / 1e6:.2f}M")
            ]
            ratios = ours[0] / direct[0]
            spread = f"{ratios.min():.1f} to {ratios.max():.1f}"
            table.row(str(sigma), *cells, f"{np.median(ratios):.2f}", spread)
        del os.environ["SIGMA"]


def start():
    """The README's first result in a new process, with an empty cache of kernels and a full one."""
    table = Table("The first result", "cache", "time")
    with tempfile.TemporaryDirectory() as folder:
        run = Runner(folder)
        options = {"threads": 1, "NUMBA_CACHE_DIR": folder}
        cold, *warm = (float(run.python("-c", FIRST_RESULT, **options)) for _ in range(16))
    table.row("empty", f"{cold:.3g} s")
    table.row("filled", f"{np.median(warm):.3g} s")


@contextlib.contextmanager
def busy_core():
    with subprocess.Popen([sys.executable, "-c", "while True: pass"]) as other:
        try:
            yield
        finally:
            other.kill()


def threads():
    """Runs with one thread and with two take turns. Matrix products show what the host grants."""
    columns = "one thread", "speed-up with two", "its range", "beside a busy core"
    table = Table("Threads", "call on G", *columns)
    names = "interpolating it", "F + conj F", "F * F", "reflect", "fft", "one train"
    with tempfile.TemporaryDirectory() as folder:
        run = Runner(folder)

        def pairs(name, count):
            return np.array(
                [[run("G", name, threads=n)[0] for n in (1, 2)] for _ in range(count)]
            ).T

        for name in ("matrix products", *names):
            one, two = pairs(name, 41 if name.startswith("F ") else 11)  # Short runs vary more.
            with busy_core():
                busy = np.median(np.divide(*pairs(name, 3)))
            gains, seconds = one / two, f"{np.median(one):.3g} s"
            spread = f"{gains.min():.2f} to {gains.max():.2f}"
            table.row(name, seconds, f"{np.median(gains):.2f}", spread, f"{busy:.2f}")


if __name__ == "__main__":
    child(*sys.argv[1:])

"""Calls on large operands from files, and the first result. Each run is a new process."""

import compileall
import json
import os
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import psutil
import references as ref
from measure import Table, cap_memory, computed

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


OPERANDS = {
    "G": lambda: ptt.interpolate(green, zone(15), rtol=1e-5),
    "retarded G": lambda: lattice_green(
        "w", (-16, 16), range(12)[::-1], 8, ref.retarded_green(0.3), rtol=1e-5, max_bond=None
    ),
    "atom": lambda: ptt.physics.hubbard_atom(U=3, beta=1, bits=10, rtol=1e-7),
}


CALLS = {
    "Dyson step": lambda F: ptt.elementwise(dyson, F),
    "interpolating it": lambda F: ptt.interpolate(lambda *k: dyson(green(*k)), F.grid, rtol=1e-5),
    "real-frequency bubble": lambda G: ptt.physics.retarded_bubble(G, beta=ref.BETA, rtol=1e-3),
    "Bethe-Salpeter equation": lambda *own: ptt.physics.bethe_salpeter(*own, beta=1),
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
    F = F.to(backend)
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


if __name__ == "__main__":
    child(*sys.argv[1:])

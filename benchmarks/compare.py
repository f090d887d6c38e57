"""Compare the installed patchtt with an earlier commit, on scaled-down jobs of every benchmark.

Usage: python benchmarks/compare.py COMMIT [word ...]

Words select the jobs whose names hold one of them. Each side runs in one process on one thread,
and the two take turns. The earlier commit makes the operands, so both start from the same files.
A time is the least CPU time of a few runs, which leaves compilation out.
"""

import contextlib
import functools
import io
import json
import os
import subprocess
import sys
import tarfile
import tempfile
import time
from pathlib import Path

import numpy as np
import references as ref
from functions import chirp, four_cusps, four_gaussians, oscillating_gaussians, square, zone
from functions import green as real_green
from growth import blocks
from measure import Table, cap_memory, computed
from operations import dyson, green, lattice_green

import patchtt as ptt
from patchtt import operators, physics

# A job runs until it has taken this long in all, within these numbers of runs.
SECONDS_PER_JOB, FEWEST_RUNS, MOST_RUNS = 1.5, 2, 15
LINE = ptt.Grid({"x": (0, 1)}, bits=40)
PLANE = square("xy", (0, 1), 15, "serial")
POSITIONS = np.random.default_rng(0).integers(2**15, size=(2, 10**6))
STEP = 2 * np.pi / 2**12


def one_train(f, grid, rtol):
    return ptt.interpolate(f, grid, rtol=rtol).compress(max_bond=None, pointwise=False)


def atom(bits, rtol):
    return physics.hubbard_atom(U=3, beta=1, bits=bits, rtol=rtol)


def kink(x, y):
    return abs(x - 0.37 * y - 0.2)


def bump(x, y):
    return np.exp(-50 * ((x - 0.3) ** 2 + (y - 0.6) ** 2))


OPERANDS = {
    "none": lambda: [],
    "G": lambda: [ptt.interpolate(green, zone(15), rtol=1e-5)],
    "g": lambda: [ptt.interpolate(lambda *k: 1 / (1 / green(*k) + 0.04j), zone(12), rtol=1e-5)],
    "wave": lambda: [ptt.interpolate(lambda x: np.sin(40 * x * x) / (1 + x), LINE)],
    "front": lambda: [ptt.interpolate(lambda x: np.tanh((x - 0.3) / 1e-6), LINE, rtol=1e-11)],
    "bond 10": lambda: [one_train(real_green(3.0, w), zone(), 1e-3) for w in (0.1, 0.3)],
    "bond 100": lambda: [one_train(real_green(0.15, w), zone(), 1e-6) for w in (0.1, 0.3)],
    "matrices": lambda: [
        one_train(f, square(names, (-1, 1), 13, "interleaved"), 1e-5)
        for f, names in ((four_gaussians, "xs"), (four_cusps, "sy"))
    ],
    "bump": lambda: [ptt.interpolate(bump, PLANE, rtol=1e-10, max_bond=None)],
    "1,000 patches": lambda: [blocks(1000)],
    "Matsubara G": lambda: [
        lattice_green("n", range(-64, 64), range(7), 7, ref.matsubara_green(1), rtol=1e-5)
    ],
    "retarded G": lambda: [
        lattice_green("w", (-16, 16), range(9)[::-1], 6, ref.retarded_green(0.3), rtol=1e-3)
    ],
    "atom": lambda: atom(6, 1e-5),
}


def interpolation(f, grid, **options):
    return "none", functools.partial(ptt.interpolate, f, grid, **options)


JOBS = {
    "interpolate Re G": interpolation(real_green(0.01), zone(), rtol=1e-7),
    "interpolate, interleaved": interpolation(real_green(0.1), zone(15, "interleaved"), rtol=1e-7),
    "interpolate, expensive": interpolation(real_green(0.1), zone(), rtol=1e-5, expensive=True),
    "interpolate Gaussians": interpolation(
        oscillating_gaussians, square("xy", (0, 1), 17), rtol=1e-7, max_bond=100
    ),
    "interpolate a chirp": interpolation(chirp, ptt.Grid({"x": (0, 1)}, bits=30), rtol=1e-7),
    "interpolate a kink": interpolation(kink, square("xy", (0, 1), 13), rtol=1e-6),
    "interpolate a peak": interpolation(lambda x: 1 / (1e-16 + (x - 0.25) ** 2), LINE),
    "interpolate the atom": ("none", lambda: atom(7, 1e-5)[2]),
    "10^6 values": (
        "G",
        lambda G: G.at(*np.random.default_rng(0).integers(2**15, size=(2, 10**6))),
    ),
    "to_dense": ("g", lambda F: F.to_dense()),
    "from_dense": ("g", lambda F: ptt.from_dense(F.isel(kx=slice(512)).to_dense(), rtol=1e-5)),
    "G + conj G": ("G", lambda G: G + G.conj()),
    "G * G": ("G", lambda G: G * G),
    "G * G in the norm": ("G", lambda G: ptt.multiply(G, G, pointwise=False)),
    "Dyson step": ("G", lambda G: ptt.elementwise(dyson, G)),
    "clip": ("g", lambda F: np.maximum(F.isel(kx=slice(2048)).real, 3.0)),
    "maximum": ("g", lambda F: F.real.max()),
    "roll": ("G", lambda G: G.roll(kx=12345)),
    "reflect": ("G", lambda G: G.reflect()),
    "one train": ("g", lambda F: F.compress(max_bond=None)),
    "one train in the norm": ("g", lambda F: F.compress(max_bond=None, pointwise=False)),
    "substitute": (
        "g",
        lambda F: F.substitute(lambda x, y: (x + 1234 * STEP, y - 77 * STEP), boundary="wrap"),
    ),
    "fft": ("g", ptt.fft),
    "small sum": ("wave", lambda F: F + F.flip()),
    "small product": ("wave", lambda F: F * F),
    "small exp": ("wave", np.exp),
    "small roll": ("wave", lambda F: F.roll(x=12345)),
    "small fft": ("wave", ptt.fft),
    "small convolve": ("wave", lambda F: ptt.convolve(F, F)),
    "small cumsum": ("wave", lambda F: F.cumsum("x")),
    "differentiate": ("front", lambda F: F.differentiate("x")),
    "product at bond 10": ("bond 10", lambda F, G: F * G),
    "product at bond 100": ("bond 100", lambda F, G: F * G),
    "matrix product": ("matrices", lambda F, G: F @ G),
    "solve Poisson": ("bump", lambda b: ptt.solve(-operators.laplacian(b.grid), b, rtol=1e-8)),
    "many patches: sum": ("1,000 patches", lambda F: ptt.add(F, F)),
    "many patches: product": ("1,000 patches", lambda F: F * F),
    "many patches: F @ F": ("1,000 patches", lambda F: F @ F),
    "Matsubara bubble": ("Matsubara G", lambda G: physics.matsubara_bubble(G, beta=ref.BETA)),
    "real-frequency bubble": ("retarded G", lambda G: physics.retarded_bubble(G, beta=ref.BETA)),
    "Bethe-Salpeter": ("atom", lambda *vertices: physics.bethe_salpeter(*vertices, beta=1)),
    "solve for a vertex": ("atom", lambda a, b, _: physics.solve_bethe_salpeter(a, b, beta=1)),
    "channel map": ("atom", lambda *v: v[2].substitute(lambda n, k, m: (n, n + m, k - n))),
}


def serve(folder):
    """Run each job that is named on the standard input, and print its time and its parameters."""
    cap_memory()
    for line in sys.stdin:
        name, call = JOBS[line.rstrip("\n")]
        path = Path(folder) / name
        if not path.exists():
            path.mkdir()
            for number, operand in enumerate(OPERANDS[name]()):
                operand.save(path / f"{number}.h5")
        operands = [ptt.load(file) for file in sorted(path.iterdir())]
        start = time.process_time()
        result = computed(call(*operands))
        seconds = time.process_time() - start
        print(json.dumps([seconds, getattr(result, "num_params", 0)]), flush=True)


@contextlib.contextmanager
def side(folder, **environment):
    """A function that runs a job in a process with this environment."""
    environment = os.environ | {"OPENBLAS_NUM_THREADS": "1", "OMP_NUM_THREADS": "1"} | environment
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with subprocess.Popen(
        [sys.executable, __file__, "--serve", folder], env=environment, **pipes
    ) as process:

        def run(job):
            print(job, file=process.stdin, flush=True)
            return json.loads(process.stdout.readline())

        yield run


def extract_source(commit, folder):
    command = ["git", "archive", commit, "src"]
    archive = subprocess.check_output(command, cwd=Path(__file__).parents[1])
    with tarfile.open(fileobj=io.BytesIO(archive)) as files:
        files.extractall(folder, filter="data")


def compare(commit, *words):
    table = Table(f"Against {commit}", "job", "time", "then", "ratio", "parameters", "ratio")
    with tempfile.TemporaryDirectory() as folder:
        extract_source(commit, folder)
        with side(folder, PYTHONPATH=f"{folder}/src") as then, side(folder) as now:
            for job in JOBS:
                if words and not any(word in job for word in words):
                    continue
                runs = [(then(job), now(job))]
                count = np.clip(SECONDS_PER_JOB / min(runs[0])[0], FEWEST_RUNS, MOST_RUNS)
                runs += [(then(job), now(job)) for _ in range(int(count))]
                (old_time, old_size), (new_time, new_size) = np.min(runs, axis=0)
                times = f"{new_time:.3g} s", f"{old_time:.3g} s", f"{new_time / old_time:.2f}"
                sizes = (f"{new_size:,.0f}", f"{new_size / old_size:.2f}") if old_size else ("", "")
                table.row(job, *times, *sizes)


if __name__ == "__main__":
    if len(sys.argv) < 2:
        sys.exit(__doc__)
    elif sys.argv[1] == "--serve":
        serve(sys.argv[2])
    else:
        compare(*sys.argv[1:])

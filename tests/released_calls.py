"""The public surface as data, and the calls behind the files in tests/released.

The release 8aedfa4 wrote the files at the top of that folder, and b7e35fd those in the subfolder of
its name. To write a release's files again, put its source first on the path and name it:

    PYTHONPATH=that/checkout/src python tests/released_calls.py b7e35fd

A checkpoint belongs to the arguments of its call, so the calls in this file must not change.
"""

import dataclasses
import hashlib
import inspect
import json
import logging
import shutil
import sys
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import pytest
import quimb.tensor as qtn

import patchtt as ptt

FOLDER = Path(__file__).with_name("released")
FOLDER_B7E35FD = FOLDER / "b7e35fd"
# Python gives every class these, or a dataclass does.
NOT_OURS = {"__setattr__", "__delattr__", "__replace__", "__annotate_func__"}


def public_objects():
    """Each public function, class and member by its dotted name."""
    found = {name: getattr(ptt, name) for name in ptt.__all__}
    for prefix in [name for name, value in found.items() if inspect.ismodule(value)]:
        module = found.pop(prefix)
        found |= {f"{prefix}.{name}": getattr(module, name) for name in module.__all__}
    found["Report"] = type(ptt.from_dense([1]).report)
    for name, value in list(found.items()):
        for attribute in dir(value) if inspect.isclass(value) else ():
            member = inspect.getattr_static(value, attribute)
            special = attribute.endswith("__") or attribute == "_repr_html_"
            ours = inspect.isfunction(member) or isinstance(member, property)
            if ours and (special or not attribute.startswith("_")) and attribute not in NOT_OURS:
                found[f"{name}.{attribute}"] = member
        if dataclasses.is_dataclass(value):
            found |= {f"{name}.{field.name}": None for field in dataclasses.fields(value)}
    return found


def parameters(value):
    """For a function, each parameter as "name kind [default]"; otherwise None."""
    if not inspect.isfunction(value):
        return None
    return [
        f"{p.name} {p.kind.name}" + f" {p.default!r}" * (p.default is not p.empty)
        for p in inspect.signature(value).parameters.values()
    ]


def wave(x, y):
    return 1 / (1.3 + np.cos(5 * x + y)) + np.sin(7 * x * y)


def interpolation(**options):
    grid = ptt.Grid({"x": (0, 1), "y": (-1, 1)}, bits=9)
    return ptt.interpolate(wave, grid, rtol=1e-4, max_bond=10, **options)


def shifted_diagonal(**options):
    """The release lost an eighth of it."""
    grid = ptt.Grid(dict.fromkeys("ij", range(2**16)))
    return ptt.interpolate(lambda i, j: 1.0 * (i == j + 2), grid, **options)


def product(name, **options):
    """The square of a factor: a function on intervals, or data on integers at a huge scale."""
    return ptt.multiply(factor(name), factor(name), rtol=1e-4, max_bond=7, **options)


def factor(name):
    return ptt.load(FOLDER / f"{name}.h5")


def hamiltonian():
    return qtn.MPO_ham_heis(5, bz=0.3, upper_ind_id="u{}", site_tag_id="S{}") * (1 + 0.5j)


# The calls from here to `INTERRUPTED` are those of the release b7e35fd. Their operands come from
# files, since a checkpoint knows an operand by its bits, which a later release may round otherwise.

# Rounded, since the last bits differ between machines, and a checkpoint compares all of them.
GAUSS_RULE = np.round(np.polynomial.legendre.leggauss(12), 12)
LINE = ptt.Grid({"x": (0, 1)}, bits=7)
PLANE = ptt.Grid({"x": (0, 1), "y": (-1, 1)}, bits=5)
LINES = ptt.Grid({"x": (0, 1), "w": (1, 3)}, bits={"x": 5, "w": 2})
X = np.arange(128) / 128  # The points of LINE.


def on_every_point(f, grid):
    return f(*np.ix_(*map(grid.coords, grid.names)))


def second_differences():
    """The Laplacian on `LINE` as a dense matrix, with zeros beyond both ends."""
    return (np.eye(128, k=-1) - 2 * np.eye(128) + np.eye(128, k=1)) * 128**2


def saved(name):
    return ptt.load(FOLDER_B7E35FD / f"{name}.h5")


def grid_of_every_axis():
    axes = {
        "t": ptt.Nodes(*GAUSS_RULE),
        "u": ptt.Interval(0, 1, points="middle"),
        "v": ptt.Interval(-1, 2, points="ends"),
        "n": range(7, -2, -3),
    }
    return ptt.Grid(axes, bits={"u": 3, "v": 2}, layout=[("t", "u"), "v", "n"])


def separable(t, u, v, n):
    return np.exp(t) * (u + v * n)


def harmonics(x):
    """Six components, in the shape (2, 3)."""
    return np.exp(1j * x[..., None, None] * np.arange(6).reshape(2, 3))


def potential(x):
    return 1 + 40 * np.exp(-30 * (x - 0.4) ** 2)


def source(x, w):
    return np.cos(4 * w * x) + 1j * x


def stiffness(x, s, w):
    """For each w, a matrix in x and s that is well conditioned and not symmetric."""
    return 4.0 * (x == s) + np.sin(w * x + 2 * s * s) / 32


def collections_to_save():
    """Pairs of a name and a collection. Some are the operands of the interrupted calls."""
    yield "nodes", ptt.interpolate(separable, grid_of_every_axis(), rtol=1e-10)
    yield "outputs", ptt.interpolate(harmonics, LINE, outputs=["row", "column"])
    fine = ptt.interpolate(np.exp, ptt.Grid({"x": (1, 2)}, bits=60), rtol=1e-10)
    yield "narrow-slice", fine.isel(x=slice(2**59, 2**59 + 16))

    laplacian, V = ptt.operators.laplacian(LINE), ptt.interpolate(potential, LINE, rtol=1e-10)
    yield "laplacian", laplacian
    yield "diagonal", ptt.operators.diagonal(V.compress(rtol=1e-3))
    yield "potential", V
    yield "solution", ptt.solve(-laplacian, V, rtol=1e-6)

    F = ptt.interpolate(wave, PLANE, rtol=1e-6, max_bond=8)
    yield "wave", F
    yield "product", ptt.multiply(F, F, rtol=1e-3, pointwise=True)
    yield "elementwise", ptt.elementwise(np.tanh, F, rtol=1e-3)
    yield "spectrum", ptt.fft(F, "y", rtol=1e-3, pointwise=False).astype("complex64")
    yield "huge", ptt.from_dense(1e90 * F.to_dense(), rtol=1e-6)
    with pytest.raises(ptt.ConvergenceError) as failure:
        ptt.interpolate(wave, PLANE, rtol=1e-6, max_bond=3, max_patches=6)
    yield "partial", failure.value.partial

    axes = {"x": (0, 1), "s": (0, 1), "w": (1, 3)}
    matrices = ptt.Grid(axes, bits={"x": 5, "s": 5, "w": 2}, layout=["w", ("x", "s")])
    yield "stiffness", ptt.interpolate(stiffness, matrices, rtol=1e-8, order=["w"], max_bond=12)
    yield "source", ptt.interpolate(source, LINES, rtol=1e-8, order=["w"], max_bond=3)


def summary(collection):
    """What a file must give back exactly, in the types of JSON."""
    cores = [core for patch in collection.get_params() for core in patch]
    regions = [sorted(projector.items()) for projector in collection.projectors]
    report = collection.report
    return {
        "names": list(collection.grid.names),
        "site_dims": list(collection.grid.site_dims),
        "dtype": str(collection.dtype),
        "rtol": collection.rtol,
        "pointwise": collection.pointwise,
        "report": [report.converged, repr(float(report.error)), report.evaluations, report.seconds],
        "patches": len(collection),
        "projectors": hashlib.sha256(json.dumps(regions).encode()).hexdigest(),
        "cores": hashlib.sha256(b"".join(core.tobytes() for core in cores)).hexdigest(),
    }


def spike(x):
    """Its largest value is thousands of times its mean, so the mean bound needs more rounds."""
    return 1 / (x + 1e-6) + np.sin(40 * x)


def mean_bound_interpolation(**options):
    grid = ptt.Grid({"x": (0, 1)}, bits=11)
    return ptt.interpolate(spike, grid, rtol=1e-5, max_bond=3, **options)


def even_pair(x, t):
    """Two complex components, which are conjugated when x changes its sign."""
    return np.stack([1 / (1.5 + t + 3j * x), np.exp(5j * x * t)], axis=-1)


def interpolation_with_every_option(**options):
    axes = {"x": ptt.Interval(-1, 1, points="middle"), "t": ptt.Nodes(*GAUSS_RULE)}
    return ptt.interpolate(
        even_pair,
        ptt.Grid(axes, bits=4, layout="interleaved"),
        rtol=1e-5,
        atol=1e-9,
        max_bond=4,
        order=[("x", 0), 1, "x"],
        outputs=["component"],
        symmetries=[ptt.Symmetry(lambda x, t: (-x, t), conj=True)],
        pivots=[[0.1, 0.2]],
        seed=5,
        expensive=True,
        **options,
    )


def terraces(x):
    """Few distinct values keep the archive small. The survey misses the largest, by a hair."""
    return np.floor(19.9 * (1 - x) ** 2) + 1e-10 * (x == 1005 / 2**16)


def greedy_interpolation(**options):
    grid = ptt.Grid({"x": (0, 1)}, bits=16)
    return ptt.interpolate(terraces, grid, max_bond=4, order="greedy", **options)


def pointwise_product(max_bond=3, **options):
    return ptt.multiply(saved("wave"), saved("wave"), rtol=1e-4, max_bond=max_bond, **options)


def contraction_at_a_huge_scale(**options):
    A, B = saved("huge"), saved("huge").rename(x0="x2")
    return ptt.contract(A, B, over="x1", rtol=1e-5, max_bond=4, **options)


def poisson_solve(**options):
    return ptt.solve(saved("laplacian"), saved("potential"), rtol=1e-6, max_bond=3, **options)


def labelled_solve(**options):
    A, b = saved("stiffness"), saved("source")
    return ptt.solve(A, b, rows="x", cols="s", rtol=1e-5, pointwise=False, **options)


# For each archive, its call and the number of attempts that finished before the interruption.
INTERRUPTED = {
    "mean-bound": (mean_bound_interpolation, 6),
    "every-option": (interpolation_with_every_option, 9),
    "greedy": (greedy_interpolation, 11),
    "pointwise-product": (pointwise_product, 60),
    "cross-product": (partial(pointwise_product, max_bond=5, method="cross"), 9),
    "contraction": (contraction_at_a_huge_scale, 12),
    "poisson": (poisson_solve, 12),
    "poisson-frobenius": (partial(poisson_solve, pointwise=False), 8),
    "labelled-systems": (labelled_solve, 5),
}


class Interrupt(logging.Handler):
    """Stops a run once some attempts have finished."""

    def __init__(self, attempts):
        super().__init__()
        self.left = attempts

    def emit(self, record):
        self.left -= "took" in record.msg
        if self.left < 0:
            raise KeyboardInterrupt


def interrupt(call, archive, attempts):
    """The folder is archived, since the records of an interpolation repeat its survey."""
    log, handler = logging.getLogger("patchtt"), Interrupt(attempts)
    log.setLevel(logging.DEBUG)
    log.addHandler(handler)
    with tempfile.TemporaryDirectory() as folder:
        with pytest.raises(KeyboardInterrupt):
            call(checkpoint=folder)
        shutil.make_archive(archive, "xztar", folder)
    log.removeHandler(handler)


def write_table(path, table):
    """A JSON object with one line for each entry."""
    lines = (f"{json.dumps(name)}: {json.dumps(entry)}" for name, entry in table.items())
    path.write_text("{\n" + ",\n".join(lines) + "\n}\n")


def write_surface(folder):
    surface = {name: parameters(value) for name, value in public_objects().items()}
    write_table(folder / "surface.json", surface)


def write_8aedfa4():
    write_surface(FOLDER)
    ptt.from_quimb(hamiltonian()).compress(max_bond=3).save(FOLDER / "operator.h5")
    F = ptt.interpolate(wave, ptt.Grid({"x": (0, 1), "y": (-1, 1)}, bits=6), rtol=1e-3)
    F.save(FOLDER / "function.h5")
    ptt.from_dense(1e90 * F.to_dense(), rtol=1e-3).save(FOLDER / "data.h5")
    interrupt(interpolation, FOLDER / "interpolation", 9)
    with tempfile.TemporaryDirectory() as folder:
        assert shifted_diagonal(checkpoint=folder).sum() < 60_000
        shutil.make_archive(FOLDER / "lost-line", "xztar", folder)
    for name in ("function", "data"):
        interrupt(partial(product, name), FOLDER / f"{name}-product", 12)


def write_b7e35fd():
    FOLDER_B7E35FD.mkdir(exist_ok=True)
    write_surface(FOLDER_B7E35FD)
    summaries = {}
    for name, collection in collections_to_save():
        collection.save(FOLDER_B7E35FD / f"{name}.h5")
        summaries[name] = summary(collection)
    write_table(FOLDER_B7E35FD / "summaries.json", summaries)
    for name, (call, attempts) in INTERRUPTED.items():
        interrupt(call, FOLDER_B7E35FD / name, attempts)


if __name__ == "__main__":
    {"8aedfa4": write_8aedfa4, "b7e35fd": write_b7e35fd}[sys.argv[1]]()

"""The public surface as data, and the calls behind the files in tests/released.

To write those files again, put the source of commit 8aedfa4 first on the path:

    PYTHONPATH=that/checkout/src python tests/released_calls.py
"""

import dataclasses
import inspect
import json
import logging
import shutil
import tempfile
from pathlib import Path

import numpy as np
import pytest
import quimb.tensor as qtn

import patchtt as ptt

FOLDER = Path(__file__).with_name("released")
# Python gives every class these, or a dataclass does.
NOT_OURS = {"__setattr__", "__delattr__", "__replace__", "__annotate_func__"}


def public_objects():
    """Each public function, class and member by its dotted name."""
    found = {name: getattr(ptt, name) for name in ptt.__all__ if name != "physics"}
    found |= {f"physics.{name}": getattr(ptt.physics, name) for name in ptt.physics.__all__}
    found["Report"] = type(ptt.from_dense([1]).report)
    for name, value in list(found.items()):
        for own in dir(value) if inspect.isclass(value) else ():
            member = inspect.getattr_static(value, own)
            special = own.endswith("__") or own == "_repr_html_"
            ours = inspect.isfunction(member) or isinstance(member, property)
            if ours and (special or not own.startswith("_")) and own not in NOT_OURS:
                found[f"{name}.{own}"] = member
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


class Interrupt(logging.Handler):
    """Stops a run once some attempts have finished."""

    def __init__(self, attempts):
        super().__init__()
        self.left = attempts

    def emit(self, record):
        self.left -= "took" in record.msg
        if self.left < 0:
            raise KeyboardInterrupt


def interrupt(call, name, attempts):
    """The folder is archived, since the records of an interpolation repeat its survey."""
    log, handler = logging.getLogger("patchtt"), Interrupt(attempts)
    log.setLevel(logging.DEBUG)
    log.addHandler(handler)
    with tempfile.TemporaryDirectory() as folder:
        with pytest.raises(KeyboardInterrupt):
            call(checkpoint=folder)
        shutil.make_archive(FOLDER / name, "xztar", folder)
    log.removeHandler(handler)


def main():
    surface = {name: parameters(value) for name, value in public_objects().items()}
    lines = (f"{json.dumps(name)}: {json.dumps(entry)}" for name, entry in surface.items())
    (FOLDER / "surface.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")
    ptt.from_quimb(hamiltonian()).compress(max_bond=3).save(FOLDER / "operator.h5")
    F = ptt.interpolate(wave, ptt.Grid({"x": (0, 1), "y": (-1, 1)}, bits=6), rtol=1e-3)
    F.save(FOLDER / "function.h5")
    ptt.from_dense(1e90 * F.to_dense(), rtol=1e-3).save(FOLDER / "data.h5")
    interrupt(interpolation, "interpolation", 9)
    with tempfile.TemporaryDirectory() as folder:
        assert shifted_diagonal(checkpoint=folder).sum() < 60_000
        shutil.make_archive(FOLDER / "lost-line", "xztar", folder)
    for name in ("function", "data"):
        interrupt(lambda n=name, **options: product(n, **options), f"{name}-product", 12)


if __name__ == "__main__":
    main()

"""Packages that are imported on first use, since a first result needs few of them."""

import importlib
from collections.abc import Callable
from importlib.util import find_spec
from types import ModuleType
from typing import Any

from ._threads import adopt_libraries


def imported(name: str) -> ModuleType:
    """A module, which may bring a BLAS of its own into a running call."""
    module = importlib.import_module(name)
    adopt_libraries()
    return module


def modules_of(package: str) -> Callable[[str], ModuleType]:
    """A `__getattr__` for a package, with which the public calls reach its modules."""

    def module(name: str) -> ModuleType:
        if name.startswith("_") or not find_spec(f"{package}.{name}"):
            raise AttributeError(f"module {package!r} has no attribute {name!r}")
        return importlib.import_module(f"{package}.{name}")

    return module


class _Lazy:
    def __init__(self, name: str) -> None:
        self._name = name
        self._module: ModuleType | None = None

    def __getattr__(self, member: str) -> Any:
        if member.startswith("__"):  # Asked by tools that look through a module's names.
            raise AttributeError(member)
        self._module = self._module or imported(self._name)
        return getattr(self._module, member)


ar, llvm, numba = map(_Lazy, ("autoray", "llvmlite.binding", "numba"))
cloudpickle, cotengra, h5py, psutil = map(_Lazy, ("cloudpickle", "cotengra", "h5py", "psutil"))
scipy_fft, scipy_linalg, scipy_ndimage = (_Lazy(f"scipy.{n}") for n in ("fft", "linalg", "ndimage"))
scipy_sparse_linalg = _Lazy("scipy.sparse.linalg")

"""Packages that are imported on first use, since a first result needs few of them."""

import importlib
from typing import Any


class _Lazy:
    def __init__(self, name: str) -> None:
        self._name = name

    def __getattr__(self, member: str) -> Any:
        if member.startswith("__"):  # Asked by tools that look through a module's names.
            raise AttributeError(member)
        return getattr(importlib.import_module(self._name), member)


cloudpickle, cotengra, h5py, psutil = map(_Lazy, ("cloudpickle", "cotengra", "h5py", "psutil"))
scipy_fft, scipy_linalg, scipy_ndimage = (_Lazy(f"scipy.{n}") for n in ("fft", "linalg", "ndimage"))
scipy_sparse_linalg = _Lazy("scipy.sparse.linalg")

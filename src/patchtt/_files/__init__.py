"""HDF5 files: our own format, and that of ITensors."""

from typing import TYPE_CHECKING

from .._lazy import modules_of

if TYPE_CHECKING:
    from . import collection, itensors

else:
    __getattr__ = modules_of(__name__)

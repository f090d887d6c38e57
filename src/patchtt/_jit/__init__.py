"""Loops compiled by numba: on first use, kept on disk, and run without the GIL unless brief.

Importing and starting numba takes longer than most first results. So on the systems where this is
tested, we keep the machine code ourselves and only link it. Elsewhere numba's own cache serves.
"""

from .dispatch import exact_kernel, kernel
from .signature import Strided

__all__ = ["Strided", "exact_kernel", "kernel"]

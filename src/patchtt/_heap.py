"""Sparing temporary arrays their page faults, which can take a tenth of a run."""

from contextlib import suppress

import numpy as np


def keep_freed_pages() -> None:
    """glibc hands blocks of megabytes back to the system, until a larger one was once freed.

    From then on this block comes from the calling thread's heap. numpy asks for huge pages for it,
    and the arrays that take its place get those.
    """
    with suppress(MemoryError):
        np.empty(2**25 - 2**16, np.uint8)  # Larger ones do not count.

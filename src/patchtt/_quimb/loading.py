"""Importing quimb when it is first needed, since that takes longer than most of our calls."""

import os
from typing import Any

from .._lazy import imported


def quimb(name: str = "tensor") -> Any:
    """One of quimb's modules."""
    try:
        return imported(f"quimb.{name}")
    except RuntimeError as error:
        if "cannot cache function" not in str(error) or "QUIMB_NUMBA_CACHE" in os.environ:
            raise
    # No folder is writable, as in a read-only install. quimb then compiles in each process.
    os.environ["QUIMB_NUMBA_CACHE"] = "False"
    try:
        return imported(f"quimb.{name}")
    finally:
        del os.environ["QUIMB_NUMBA_CACHE"]

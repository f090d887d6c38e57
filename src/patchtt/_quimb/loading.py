"""Importing quimb when it is first needed, since that takes longer than most of our calls."""

import importlib
from typing import Any


def quimb(name: str = "tensor") -> Any:
    """The module ``quimb.<name>``."""
    return importlib.import_module(f"quimb.{name}")

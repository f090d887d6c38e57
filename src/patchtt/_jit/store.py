"""Machine code on disk. A file is a digest and the code; one that does not match is made again."""

import hashlib
import os
import sys
from collections.abc import Callable, Iterator
from contextlib import suppress
from pathlib import Path
from types import CodeType, FunctionType
from typing import Any

import llvmlite
import numpy as np

from .._atomic import replacing
from .linking import processor

_DIGEST = hashlib.sha256().digest_size


def kept(function: FunctionType, use: Any, origin: Any, make: Callable[[], bytes]) -> bytes:
    """The code from an earlier process, or else what `make` gives.

    Each `use` has a file of its own, which holds while its `origin` stays the same.
    """
    source = Path(function.__code__.co_filename)
    setting = str(source), use, processor(), sys.implementation.cache_tag, sys.abiflags
    name = f"{source.stem}.{function.__name__}-{_digest(setting).hex()[:24]}.kernel"
    origin = _digest((origin, name, llvmlite.__version__, np.__version__))
    for folder in _folders(source):
        with suppress(OSError):
            data = (folder / name).read_bytes()
            if data[:_DIGEST] == _digest(origin, data[_DIGEST:]):
                return data[_DIGEST:]
    code = make()
    for folder in _folders(source):
        with suppress(OSError):
            folder.mkdir(parents=True, exist_ok=True)
            with replacing(folder / name, durable=False) as file:
                file.write_bytes(_digest(origin, code) + code)
            break
    return code


def meaning(function: FunctionType) -> list[Any]:
    """Its instructions, and the numbers that it names. Its file may have changed since import."""
    named = map(function.__globals__.get, function.__code__.co_names)
    return [_text(function.__code__), [own for own in named if isinstance(own, int | float)]]


def _text(code: CodeType) -> list[Any]:
    constants = [_text(own) if isinstance(own, CodeType) else own for own in code.co_consts]
    return [code.co_code, code.co_names, constants]


def _folders(source: Path) -> Iterator[Path]:
    """Where numba would keep it, in the order of preference."""
    if chosen := os.environ.get("NUMBA_CACHE_DIR"):
        yield Path(chosen) / "patchtt"
        return
    yield source.parent / "__pycache__"
    with suppress(RuntimeError):  # The user has no home.
        yield Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "patchtt"


def _digest(facts: Any, code: bytes = b"") -> bytes:
    return hashlib.sha256(repr(facts).encode() + code).digest()

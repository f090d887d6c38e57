"""Machine code as a function that Python can call."""

import ctypes
from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np

from .._lazy import llvm
from .builtin import ENTRY, IMPORTS

_FASTCALL = 0x80


class _Method(ctypes.Structure):
    _fields_ = (
        ("name", ctypes.c_char_p),
        ("function", ctypes.c_void_p),
        ("flags", ctypes.c_int),
        ("doc", ctypes.c_char_p),
    )


@cache
def processor() -> tuple[str, str]:
    """Its name and its features. Machines that share a folder may differ in them."""
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    return llvm.get_host_cpu_name(), llvm.get_host_cpu_features().flatten()


def target_machine() -> Any:
    name, features = processor()
    target = llvm.Target.from_triple(llvm.get_process_triple())
    return target.create_target_machine(name, features, opt=3, reloc="static", jit=True)


def linked(code: bytes) -> Callable[..., Any]:
    for name in IMPORTS:
        llvm.add_symbol(name, ctypes.addressof(ctypes.c_char.in_dll(ctypes.pythonapi, name)))
    engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), target_machine())
    engine.add_object_file(llvm.ObjectFileRef.from_data(code))
    engine.finalize_object()
    method = _Method(b"kernel", engine.get_function_address(ENTRY), _FASTCALL)
    engine.detach()  # It owns the code, which a thread may still be running when Python exits.
    ctypes.pythonapi.Py_IncRef(ctypes.py_object(method))  # The function refers to it for good.
    pointer, own = ctypes.c_void_p, ctypes.py_object
    new = ctypes.PYFUNCTYPE(own, pointer, own, pointer)(("PyCFunction_NewEx", ctypes.pythonapi))
    return new(ctypes.addressof(method), np.ndarray, None)

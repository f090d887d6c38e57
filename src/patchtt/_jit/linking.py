"""Machine code as a function that Python can call."""

import ctypes
from collections.abc import Callable
from functools import cache
from typing import Any

from .._lazy import llvm
from .signature import Signature

ENTRY = "patchtt_entry"

_NUMBERS: dict[str, Any] = {"int64": ctypes.c_int64, "float64": ctypes.c_double}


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


def linked(code: bytes, signature: Signature) -> Callable[..., Any]:
    """ctypes releases the GIL during a call, and keeps the arrays alive."""
    engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), target_machine())
    engine.add_object_file(llvm.ObjectFileRef.from_data(code))
    engine.finalize_object()
    arguments = [ctypes.py_object if k.ndim else _NUMBERS[k.dtype] for k in signature.kinds]
    prototype = ctypes.CFUNCTYPE(ctypes.c_int64 if signature.has_result else None, *arguments)
    address = engine.get_function_address(ENTRY)
    engine.detach()  # It owns the code, which a thread may still be running when Python exits.
    return prototype(address)

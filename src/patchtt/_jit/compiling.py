"""Machine code for a kernel that needs nothing of numba to run."""

import ctypes
import logging
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from .._lazy import llvm, numba
from .linking import ENTRY, target_machine
from .signature import Kind, Signature

_log = logging.getLogger("patchtt")

# In numpy's C interface an array is an object's header, and then these fields of one word each.
_DATA, _NDIM, _SHAPE, _STRIDES = (object.__basicsize__ // 8 + k for k in range(4))


def jitted(function: Callable[..., Any], fastmath: set[str], is_inner: bool) -> Callable[..., Any]:
    """An inner function becomes part of its caller, so that LLVM optimises it only once."""
    if is_inner:
        return numba.njit(inline="always")(function)
    options = {"nogil": True, "fastmath": fastmath, "error_model": "numpy"}
    try:
        return numba.njit(cache=True, **options)(function)
    except RuntimeError:  # No writable cache folder, as on some clusters.
        return numba.njit(**options)(function)


def machine_code(
    inner: Callable[[], Callable[..., Any]], signature: Signature, fastmath: set[str]
) -> bytes:
    """An object file whose entry takes numpy's arrays as they are. `inner` gives the kernel.

    It is empty if this version of numba or numpy does not allow that.
    """
    try:
        _check_layout()
        entry = _entry(inner(), signature, fastmath)
        return _standing_alone(entry.inspect_llvm(), entry.native_name)
    except Exception as cause:  # If the kernel itself is at fault, numba will say so next.
        _log.info("a kernel is left to numba's own cache: %s", cause)
        return b""


def _check_layout() -> None:
    array = np.empty((3, 5))[:, ::2]
    fields = (ctypes.c_ssize_t * (_STRIDES + 1)).from_address(id(array))
    if fields[_DATA] != array.ctypes.data or any(
        tuple((ctypes.c_ssize_t * 2).from_address(fields[field])) != expected
        for field, expected in ((_SHAPE, array.shape), (_STRIDES, array.strides))
    ):
        raise TypeError("numpy's arrays have another layout")


def _entry(inner: Callable[..., Any], signature: Signature, fastmath: set[str]) -> Any:
    types = numba.types
    wanted = types.Tuple(tuple(map(_numba_type, signature.kinds)))

    def emit(context: Any, builder: Any, _: Any, given: Any) -> Any:
        parts = (builder.extract_value(given[0], k) for k in range(len(wanted)))
        return context.make_tuple(
            builder, wanted, list(map(partial(_opened, context, builder), wanted, parts))
        )

    opened = numba.extending.intrinsic(lambda _, given: (wanted(given), emit))
    names = "".join(f"a{k}," for k in range(len(wanted)))
    scope = {"inner": inner, "opened": opened}
    # A C function needs each of its parameters by name.
    exec(f"def entry({names}):\n {names} = opened(({names}))\n return inner({names})", scope)
    words = types.CPointer(types.CPointer(types.intp))
    given = (words if isinstance(own, types.Array) else own for own in wanted)
    result = types.int64 if signature.has_result else types.void
    options = {"fastmath": fastmath, "error_model": "numpy", "_nrt": False}
    return numba.cfunc(result(*given), **options)(scope["entry"])


def _numba_type(kind: Kind) -> Any:
    entry = numba.from_dtype(np.dtype(kind.dtype))
    return numba.types.Array(entry, kind.ndim, "CA"[kind.is_strided]) if kind.ndim else entry


def _opened(context: Any, builder: Any, wanted: Any, given: Any) -> Any:
    """The instructions that make one of numba's arrays from the address of one of numpy's."""
    if not isinstance(wanted, numba.types.Array):
        return given
    number = partial(context.get_constant, numba.types.intp)

    def word(address: Any, k: int) -> Any:
        return builder.load(builder.gep(address, [number(k)]))

    array = context.make_array(wanted)(context, builder)
    context.populate_array(
        array,
        data=builder.bitcast(word(given, _DATA), array.data.type),
        shape=[word(word(given, _SHAPE), k) for k in range(wanted.ndim)],
        strides=[word(word(given, _STRIDES), k) for k in range(wanted.ndim)],
        itemsize=context.get_abi_sizeof(context.get_data_type(wanted.dtype)),
        meminfo=None,
    )
    return array._getvalue()


def _standing_alone(text: str, name: str) -> bytes:
    module, machine = llvm.parse_assembly(text), target_machine()
    for value in (*module.functions, *module.global_variables):
        if value.name == name:
            value.name = ENTRY
        elif not value.is_declaration:
            value.linkage = "internal"
    builder = llvm.create_pass_builder(machine, llvm.create_pipeline_tuning_options(0))
    passes = llvm.create_new_module_pass_manager()
    passes.add_ipsccp_pass()
    passes.add_simplify_cfg_pass()
    passes.add_global_dead_code_eliminate_pass()
    passes.run(module, builder)
    # Allocating or raising calls numba's runtime. Only the C library is sure to be there.
    library = ctypes.CDLL("libm.so.6")
    for value in (*module.functions, *module.global_variables):
        if value.is_declaration and not (
            value.name.startswith("llvm.") or hasattr(library, value.name)
        ):
            raise LookupError(f"it needs {value.name}")
    return machine.emit_object(module)

"""Machine code for a kernel that needs nothing of numba to run."""

import ctypes
import logging
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from .._lazy import llvm, numba
from .builtin import DATA, ENTRY, IMPORTS, SHAPE, STRIDES, builtin_for, check_layout
from .linking import target_machine
from .signature import Kind, Signature

_log = logging.getLogger("patchtt")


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
    """An object file whose entry Python can call. `inner` gives the kernel.

    It is empty if this version of numba or numpy does not allow that.
    """
    try:
        check_layout()
        entry = _entry(inner(), signature, fastmath)
        return _standing_alone(entry.inspect_llvm(), builtin_for(entry.native_name, signature))
    except Exception as cause:  # If the kernel itself is at fault, numba will say so next.
        _log.info("a kernel is left to numba's own cache: %s", cause)
        return b""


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
    result = {"int": types.int64, "float": types.float64, None: types.void}[signature.result]
    options = {"fastmath": fastmath, "error_model": "numpy", "_nrt": False}
    return numba.cfunc(result(*given), **options)(scope["entry"])


def _numba_type(kind: Kind) -> Any:
    entry = numba.from_dtype(np.dtype(kind.character))
    return (
        numba.types.Array(entry, kind.ndim, "AC"[kind.is_strided is False]) if kind.ndim else entry
    )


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
        data=builder.bitcast(word(given, DATA), array.data.type),
        shape=[word(word(given, SHAPE), k) for k in range(wanted.ndim)],
        strides=[word(word(given, STRIDES), k) for k in range(wanted.ndim)],
        itemsize=context.get_abi_sizeof(context.get_data_type(wanted.dtype)),
        meminfo=None,
    )
    return array._getvalue()


def _standing_alone(text: str, builtin: str) -> bytes:
    module, machine = llvm.parse_assembly(text), target_machine()
    wrapper = llvm.parse_assembly(builtin)
    wrapper.triple, wrapper.data_layout = module.triple, module.data_layout
    module.link_in(wrapper)
    for value in (*module.functions, *module.global_variables):
        if value.name != ENTRY and not value.is_declaration:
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
            value.name.startswith("llvm.") or value.name in IMPORTS or hasattr(library, value.name)
        ):
            raise LookupError(f"it needs {value.name}")
    return machine.emit_object(module)

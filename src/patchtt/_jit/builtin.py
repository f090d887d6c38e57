"""LLVM code that makes a kernel one of the interpreter's built-in functions.

It looks at its arguments itself, and returns NotImplemented if they are of other kinds. Most calls
are on small arrays, where doing that in Python would take longer than the kernel.
"""

import ctypes

import numpy as np

from .signature import Kind, Signature

ENTRY = "patchtt_entry"
#: Over fewer entries in all, a kernel takes less time than handing the GIL to another thread.
BRIEF = 2**13

#: In numpy's C interface an array is an object's header, and then these fields of one word each.
DATA, NDIM, SHAPE, STRIDES, _, _DTYPE, _FLAGS = (object.__basicsize__ // 8 + k for k in range(7))
_TYPE = DATA - 1
# The bytes of a dtype that hold its character and its byte order.
_CHARACTER, _ORDER = object.__basicsize__ + 9, object.__basicsize__ + 10
_CONTIGUOUS, _ALIGNED = 0x1, 0x100

#: What the code needs of the interpreter, all of it from the stable interface.
IMPORTS = {
    "PyType_IsSubtype": "declare i32 @{}(ptr, ptr)",
    "PyIndex_Check": "declare i32 @{}(ptr)",
    "PyLong_AsLongLong": "declare i64 @{}(ptr)",
    "PyFloat_AsDouble": "declare double @{}(ptr)",
    "PyLong_FromLongLong": "declare ptr @{}(i64)",
    "PyFloat_FromDouble": "declare ptr @{}(double)",
    "PyErr_Occurred": "declare ptr @{}()",
    "PyEval_SaveThread": "declare ptr @{}()",
    "PyEval_RestoreThread": "declare void @{}(ptr)",
    "Py_NewRef": "declare ptr @{}(ptr)",
    "PyFloat_Type": "@{} = external global i8",
    "_Py_NoneStruct": "@{} = external global i8",
    "_Py_NotImplementedStruct": "@{} = external global i8",
}
_RESULTS = {
    None: ("void", "Py_NewRef(ptr @_Py_NoneStruct)"),
    "int": ("i64", "PyLong_FromLongLong(i64 %result)"),
    "float": ("double", "PyFloat_FromDouble(double %result)"),
}


def check_layout() -> None:
    array = np.empty((3, 5))[:, ::2]
    fields = (ctypes.c_ssize_t * (_FLAGS + 1)).from_address(id(array))
    found = (
        [fields[k] for k in (_TYPE, DATA, _DTYPE)],
        [ctypes.c_int.from_buffer(fields, 8 * k).value for k in (NDIM, _FLAGS)],
        ctypes.string_at(id(array.dtype) + _CHARACTER, 2),
    )
    expected = [id(np.ndarray), array.ctypes.data, id(array.dtype)], [2, array.flags.num], b"d="
    if found != expected or any(
        tuple((ctypes.c_ssize_t * 2).from_address(fields[field])) != own
        for field, own in ((SHAPE, array.shape), (STRIDES, array.strides))
    ):
        raise TypeError("numpy's arrays have another layout")


def builtin_for(name: str, signature: Signature) -> str:
    """A METH_FASTCALL function, bound to the type `ndarray`, that calls the C function `name`."""
    code, (result, boxed) = _Code(), _RESULTS[signature.result]
    code.require(f"icmp eq i64 %count, {len(signature.kinds)}")
    given = [code.argument(place, kind) for place, kind in enumerate(signature.kinds)]
    imports, lines = (
        "\n".join(own) for own in ([text.format(k) for k, text in IMPORTS.items()], code.lines)
    )
    return f"""
        {imports}
        declare {result} @"{name}"({", ".join(own.split()[0] for own in given)})
        define ptr @{ENTRY}(ptr %ndarray, ptr %arguments, i64 %count) {{
            {lines}
            %error = call ptr @PyErr_Occurred()
            %fits = icmp eq ptr %error, null
            br i1 %fits, label %ready, label %overflow
        ready:
            %long = icmp sge i64 {code.entries}, {BRIEF}
            br i1 %long, label %release, label %run
        release:
            %saved = call ptr @PyEval_SaveThread()
            br label %run
        run:
            %thread = phi ptr [null, %ready], [%saved, %release]
            {"%result =" if signature.result else ""} call {result} @"{name}"({", ".join(given)})
            br i1 %long, label %restore, label %done
        restore:
            call void @PyEval_RestoreThread(ptr %thread)
            br label %done
        done:
            %boxed = call ptr @{boxed}
            ret ptr %boxed
        overflow:
            ret ptr null
        other:
            %refusal = call ptr @Py_NewRef(ptr @_Py_NotImplementedStruct)
            ret ptr %refusal
        }}
    """


class _Code:
    """The instructions that check and open the arguments."""

    def __init__(self) -> None:
        self.lines: list[str] = []
        #: The number of entries in the arrays so far.
        self.entries = "0"

    def value(self, instruction: str) -> str:
        name = f"%v{len(self.lines)}"
        self.lines.append(f"{name} = {instruction}")
        return name

    def require(self, comparison: str) -> None:
        holds, label = self.value(comparison), f"checked{len(self.lines)}"
        self.lines += [f"br i1 {holds}, label %{label}, label %other", f"{label}:"]

    def load(self, kind: str, address: str, offset: int) -> str:
        place = self.value(f"getelementptr i8, ptr {address}, i64 {offset}")
        return self.value(f"load {kind}, ptr {place}")

    def argument(self, place: int, kind: Kind) -> str:
        """Its type and its name, as the C function takes it."""
        own = self.load("ptr", "%arguments", 8 * place)
        its_type = self.load("ptr", own, 8 * _TYPE)
        is_array = self.value(f"call i32 @PyType_IsSubtype(ptr {its_type}, ptr %ndarray)")
        self.require(f"icmp {'ne' if kind.ndim else 'eq'} i32 {is_array}, 0")
        if kind.ndim:
            self._array(own, kind, kind.ndim)
            return f"ptr {own}"
        test, number, convert = (
            (f"PyType_IsSubtype(ptr {its_type}, ptr @PyFloat_Type)", "double", "PyFloat_AsDouble")
            if kind.character == "d"
            else (f"PyIndex_Check(ptr {own})", "i64", "PyLong_AsLongLong")
        )
        self.require(f"icmp ne i32 {self.value(f'call i32 @{test}')}, 0")
        return f"{number} {self.value(f'call {number} @{convert}(ptr {own})')}"

    def _array(self, own: str, kind: Kind, ndim: int) -> None:
        dtype, flags = self.load("ptr", own, 8 * _DTYPE), self.load("i32", own, 8 * _FLAGS)
        layout = self.value(
            f"and i32 {flags}, {_ALIGNED | _CONTIGUOUS * (kind.is_strided is not None)}"
        )
        self.require(f"icmp eq i32 {layout}, {_ALIGNED | _CONTIGUOUS * (kind.is_strided is False)}")
        self.require(f"icmp eq i32 {self.load('i32', own, 8 * NDIM)}, {ndim}")
        self.require(f"icmp eq i8 {self.load('i8', dtype, _CHARACTER)}, {ord(kind.character)}")
        self.require(f"icmp ne i8 {self.load('i8', dtype, _ORDER)}, {ord('>')}")
        shape, size = self.load("ptr", own, 8 * SHAPE), "1"
        for axis in range(ndim):
            size = self.value(f"mul i64 {size}, {self.load('i64', shape, 8 * axis)}")
        self.entries = self.value(f"add i64 {self.entries}, {size}")

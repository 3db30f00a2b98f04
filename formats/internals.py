"""Every use that dba makes of another library's private parts, each with the gain that pays for the risk."""

import ctypes
import os
from contextlib import suppress
from functools import cache
from importlib import import_module
from types import ModuleType
from typing import Any

M_ARENA_MAX = -8  # glibc's malloc.h


@cache
def amd_order() -> Any:
    """SuiteSparse's `amd_l_order`, or None on a platform where qdldl does not export it.

    qdldl offers the order only together with a numerical factorisation, which is the very cost to be predicted.
    """
    import qdldl

    return getattr(ctypes.CDLL(qdldl.__file__), "amd_l_order", None)


@cache
def _scipy_routine(library: str, name: str) -> Any:
    capsule = import_module(f"scipy.linalg.cython_{library}").__pyx_capi__[name]
    label = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)(("PyCapsule_GetName", ctypes.pythonapi))
    pointer = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)(
        ("PyCapsule_GetPointer", ctypes.pythonapi)
    )
    return ctypes.CFUNCTYPE(None)(pointer(capsule, label(capsule)))


def blas_addresses(*names: str) -> list[int]:
    """For kernels that call these routines themselves, many thousand times in a factorisation."""
    return [ctypes.cast(_scipy_routine("blas", name), ctypes.c_void_p).value or 0 for name in names]


def call_lapack(name: str, *arguments: Any) -> bool:
    """Call a routine with everything by reference, and say whether it succeeded.

    SciPy's Python wrappers hold the interpreter's lock, so through them two threads would take as long as one.
    """

    def reference(value: Any) -> Any:
        if isinstance(value, bytes):
            return value
        return ctypes.byref(
            ctypes.c_int(value) if isinstance(value, int) else ctypes.c_char.from_buffer(value)
        )

    info = ctypes.c_int(0)
    _scipy_routine("lapack", name)(*map(reference, arguments), ctypes.byref(info))
    return info.value == 0


# The functions below change the process. Only dba's own programs call them, and never the library.


def tune_memory(address_space_is_limited: bool) -> None:
    """For a program's start, before NumPy is loaded."""
    # Once glibc has freed a block this large it keeps smaller ones, instead of faulting their pages in anew.
    bytes(8 << 20)
    if address_space_is_limited:
        # Each copy of OpenBLAS reserves tens of MiB for each core, and glibc 64 MiB for each thread.
        os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # a solve that needs more still starts them
        with suppress(AttributeError, OSError):
            ctypes.CDLL(None).mallopt(M_ARENA_MAX, 1)


class _LoadedOnUse(ModuleType):
    def __getattr__(self, name: str) -> Any:
        return getattr(import_module(self.__name__), name)


def defer_unused_numpy() -> None:
    """SciPy copies every attribute of NumPy, which imports parts that take a tenth of a small run."""
    import numpy as np

    for name in ("f2py", "testing"):
        vars(np).setdefault(name, _LoadedOnUse(f"numpy.{name}"))

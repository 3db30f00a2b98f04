"""Kernels as machine code that is compiled once, kept on disk, and called without numba.

Importing numba and loading its own cache would take longer than most solves.
"""

import ctypes
import hashlib
import os
import time
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import llvmlite
import llvmlite.binding as llvm

from dba_cli.solver import compiling
from dba_cli.solver.kernels.records import pack
from formats.errors import InputError
from formats.files import atomic_write

_WORD = ctypes.c_int64
# numba's convention: a status comes back, and the first two arguments take a result and an exception.
_ENTRY = ctypes.CFUNCTYPE(
    ctypes.c_int32, ctypes.c_void_p, ctypes.c_void_p, _WORD, _WORD, _WORD, ctypes.c_char_p
)
_loaded: dict[tuple[str, str], tuple[Any, Any]] = {}  # the entry, and the engine that holds its code


def cache_folder() -> Path:
    if chosen := os.environ.get("DBA_CACHE") or os.environ.get("NUMBA_CACHE_DIR"):
        return Path(chosen)
    from platformdirs import user_cache_path

    return user_cache_path("dba", appauthor=False)


@cache
def _processor() -> tuple[str, str]:
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    try:
        return llvm.get_host_cpu_name(), llvm.get_host_cpu_features().flatten()
    except RuntimeError:
        return llvm.get_host_cpu_name(), ""


def _machine() -> Any:
    name, features = _processor()
    target = llvm.Target.from_triple(llvm.get_process_triple())
    relocation = (
        "static" if target.name.startswith("x86") else "pic" if target.name.startswith("ppc") else "default"
    )
    return target.create_target_machine(
        name, features, opt=3, reloc=relocation, codemodel="jitdefault", jit=True
    )


@cache
def _fingerprint() -> bytes:
    """Kernels inline one another, so a change to any of them outdates all."""
    sources = b"".join(path.read_bytes() for path in sorted(Path(__file__).parent.glob("*.py")))
    return hashlib.sha256(
        sources + repr((llvmlite.__version__, llvm.get_process_triple(), _processor())).encode()
    ).digest()


def _machine_code(name: str, signature: str, arguments: tuple[Any, ...]) -> bytes:
    key = hashlib.sha256(_fingerprint() + signature.encode()).hexdigest()[:24]
    path = cache_folder() / f"{name}-{key}.o"
    with suppress(OSError):
        stored = path.read_bytes()
        if hashlib.sha256(stored[32:]).digest() == stored[:32]:
            return stored[32:]
    compiling.announce()
    from dba_cli.solver.kernels.build import compile_kernel

    code = bytes(_machine().emit_object(compile_kernel(name, arguments)))
    with suppress(OSError, InputError):  # without a cache, each run compiles
        path.parent.mkdir(parents=True, exist_ok=True)
        with atomic_write(path, binary=True) as file:
            file.write(hashlib.sha256(code).digest() + code)
    return code


def bind(name: str, arguments: tuple[Any, ...]) -> Callable[[int, int, int], None]:
    """Kernel `module.function` as a call (first, last, me) that lets other threads run.

    The caller keeps the arguments alive.
    """
    signature, words = pack(arguments)
    if (name, signature) not in _loaded:
        began = time.perf_counter()
        code = _machine_code(name, signature, arguments)
        engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), _machine())
        engine.add_object_file(llvm.ObjectFileRef.from_data(code))
        engine.finalize_object()
        _loaded[name, signature] = _ENTRY(engine.get_function_address("entry")), engine
        compiling.load_seconds.append(time.perf_counter() - began)
    entry = _loaded[name, signature][0]

    def call(first: int, last: int, me: int) -> None:
        unused = (_WORD * 2)()
        if entry(unused, unused, first, last, me, words) > 0:
            raise RuntimeError(f"kernel {name} failed")

    return call

"""Kernels as machine code that is compiled once, kept on disk, and called without numba.

Importing numba and loading its own cache would take longer than most solves.
"""

import ctypes
import hashlib
import os
import re
import struct
import threading
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from ctypes import byref
from functools import cache, partial
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import llvmlite
import llvmlite.binding as llvm

from dba_cli.formats.errors import InputError
from dba_cli.formats.files import atomic_write
from dba_cli.solver.kernels import compiling
from dba_cli.solver.kernels.records import pack

_IMPORT = re.compile(rb"^from dba_cli\.solver\.kernels(?:\.| import )(\w+)", re.MULTILINE)
_WORD, _POINTER = ctypes.c_int64, ctypes.c_void_p
# numba's convention: a status comes back, and the first two arguments take a result and an exception.
_ENTRY = ctypes.CFUNCTYPE(ctypes.c_int32, _POINTER, _POINTER, _WORD, _POINTER, _WORD, _POINTER, _POINTER)
_loaded: dict[tuple[str, str], tuple[Any, Any]] = {}  # the entry, and the engine that holds its code
_loading = threading.Lock()  # a second engine for one kernel would free the code that another thread runs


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


def _compiler_settings() -> bytes:
    """numba's version and settings, found without the time that importing it takes."""
    harmless = ("NUMBA_CACHE_DIR", "NUMBA_NUM_THREADS", "NUMBA_THREADING_LAYER", "NUMBA_DISABLE_JIT")
    settings = sorted(
        item for item in os.environ.items() if item[0].startswith("NUMBA_") and item[0] not in harmless
    )
    spec = find_spec("numba")
    files = [Path((spec and spec.origin) or "numba").with_name("_version.py"), Path(".numba_config.yaml")]
    return repr(settings).encode() + b"".join(path.read_bytes() for path in files if os.path.isfile(path))


def _sources(module: str, found: dict[str, bytes]) -> dict[str, bytes]:
    """A module of kernels and those that it imports, which are inlined into it."""
    if module not in found:
        found[module] = Path(__file__).with_name(f"{module}.py").read_bytes()
        for name in _IMPORT.findall(found[module]):
            _sources(name.decode(), found)
    return found


@cache
def _fingerprint(module: str = "build") -> bytes:
    sources = b"".join(_sources(module, _sources("build", {})).values())
    machine = repr((llvmlite.__version__, llvm.get_process_triple(), _processor())).encode()
    return hashlib.sha256(sources + _compiler_settings() + machine).digest()


def _machine_code(name: str, signature: str, arguments: tuple[Any, ...]) -> bytes:
    key = hashlib.sha256(_fingerprint(name.split(".")[0]) + signature.encode()).hexdigest()[:24]
    path = cache_folder() / f"{name}-{key}.o"
    with suppress(OSError):
        stored = path.read_bytes()
        if hashlib.sha256(stored[32:]).digest() == stored[:32]:
            return stored[32:]
    from numba import config

    if config.DISABLE_JIT:
        raise InputError(
            "NUMBA_DISABLE_JIT is set, but dba's kernels run only as compiled code",
            remedy="Unset it for one run. The kernels are then cached.",
        )
    compiling.announce()
    from dba_cli.solver.kernels.build import compile_kernel

    code = bytes(_machine().emit_object(compile_kernel(name, arguments)))
    with suppress(OSError, InputError):  # without a cache, each run compiles
        path.parent.mkdir(parents=True, exist_ok=True)
        with atomic_write(path, binary=True) as file:
            file.write(hashlib.sha256(code).digest() + code)
    return code


def _entry(name: str, signature: str, arguments: tuple[Any, ...]) -> Any:
    with _loading:
        if (name, signature) not in _loaded:
            began = time.perf_counter()
            code = _machine_code(name, signature, arguments)
            engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), _machine())
            engine.add_object_file(llvm.ObjectFileRef.from_data(code))
            engine.finalize_object()
            _loaded[name, signature] = _ENTRY(engine.get_function_address("entry")), engine
            compiling.load_seconds.append(time.perf_counter() - began)
    return _loaded[name, signature][0]


class Call:
    """One run of the kernel `module.function`, in shares that go to whichever thread comes first.

    Share k is the tiles from edges[k] to edges[k + 1]. It adds into row k of the sums whoever takes it, so the
    result does not depend on timing.
    """

    def __init__(self, name: str, arguments: tuple[Any, ...], edges: Sequence[int] = (0, 1)) -> None:
        self.name, self.arguments = name, arguments  # the words hold only their addresses
        signature, self.words = pack(arguments)
        self.entry, self.shares = _entry(name, signature, arguments), len(edges) - 1
        self.counter, self.edges = (_WORD * 1)(), struct.pack(f"{len(edges)}q", *edges)

    def rewind(self) -> None:
        self.counter[0] = 0

    def take(self, most: int | None = None) -> None:
        """Work until no share is left, or on this many. Other threads can run meanwhile."""
        unused = (_WORD * 2)()
        if (
            self.entry(unused, unused, most or self.shares, self.counter, self.shares, self.edges, self.words)
            > 0
        ):
            raise RuntimeError(f"kernel {self.name} failed")

    def repeater(self) -> Callable[[], None]:
        """Runs all of it anew on one thread. The arguments are converted once: that takes as long as a small kernel."""
        unused, counter, shares = (_WORD * 2)(), self.counter, _WORD.from_param(self.shares)
        bare = ctypes.cast(self.entry, ctypes.CFUNCTYPE(ctypes.c_int32))
        entry = partial(
            bare, byref(unused), byref(unused), shares, byref(counter), shares, self.edges, self.words
        )

        def run(keep: object = self.arguments, name: str = self.name) -> None:
            counter[0] = 0
            if entry() > 0:
                raise RuntimeError(f"kernel {name} failed")

        return run

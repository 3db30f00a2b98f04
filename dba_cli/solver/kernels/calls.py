"""Calls of the kernels, whose machine code is loaded without numba: importing that takes longer than most solves."""

import ctypes
import struct
import threading
import time
from collections.abc import Callable, Sequence
from ctypes import byref
from functools import partial
from typing import Any

import llvmlite.binding as llvm

from dba_cli.solver.kernels import halt, processor, progress, store
from dba_cli.solver.kernels.records import BOARD, pack
from dba_cli.solver.kernels.table import entries

_WORD, _POINTER = ctypes.c_int64, ctypes.c_void_p
# numba's convention: a status comes back, and the first two arguments take a result and an exception.
_ENTRY = ctypes.CFUNCTYPE(ctypes.c_int32, _POINTER, _POINTER, _POINTER, _WORD, _POINTER, _POINTER)
_UNUSED = (_WORD * 2)()  # takes those two
_functions: dict[tuple[str, str], Any] = {}
_engines: dict[str, Any] = {}  # each holds the code of one unit
_loading = threading.Lock()  # a second engine for one unit would free the code that another thread runs


def _load(name: str, signature: str) -> Any:
    if (name, signature) not in entries():
        raise TypeError(f"kernels/table.py does not declare {name} for the arguments {signature}")
    unit, number = entries()[name, signature]
    with _loading:
        if unit.name not in _engines:
            began = time.perf_counter()
            if (code := store.find(unit)) is None:
                from dba_cli.solver.kernels.workshop import compile_for_a_solve

                code = compile_for_a_solve(unit)
            engine = llvm.create_mcjit_compiler(
                llvm.parse_assembly(""), processor.machine(processor.runnable()[0])
            )
            engine.add_object_file(llvm.ObjectFileRef.from_data(code))
            engine.finalize_object()
            _engines[unit.name] = engine
            progress.load_seconds.append(time.perf_counter() - began)
        function = _functions[name, signature] = _ENTRY(
            _engines[unit.name].get_function_address(f"entry{number}")
        )
    return function


class CallWords(ctypes.Structure):
    """A kernel's entry and its arguments, as the first of the `BoardWords`."""

    _fields_ = tuple(zip(BOARD._fields, (_ENTRY, _WORD, _WORD, _WORD, ctypes.c_char_p, ctypes.c_char_p)))


class Call:
    """One run of the kernel `module.function`, in shares that go to whichever thread comes first.

    Share k is the tiles from edges[k] to edges[k + 1]. It adds into row k of the sums whoever takes it, so the
    result does not depend on timing.
    """

    def __init__(self, name: str, arguments: tuple[Any, ...], edges: Sequence[int] = (0, 1)) -> None:
        halt.check()
        self.name, self.arguments = name, arguments  # the words hold only their addresses
        signature, self.words = pack(arguments)
        self.entry, self.shares = _functions.get((name, signature)) or _load(name, signature), len(edges) - 1
        self.counter, self.edges = (_WORD * 1)(), struct.pack(f"{len(edges)}q", *edges)

    def rewind(self) -> None:
        self.counter[0] = 0

    def describe(self, into: CallWords) -> None:
        """Write down what other threads need to make this call."""
        into.entry = self.entry
        into.unused = ctypes.addressof(_UNUSED)
        into.counter = ctypes.addressof(self.counter)
        into.shares, into.edges, into.words = self.shares, self.edges, self.words

    def take(self) -> None:
        """Work until no share is left. Other threads can run meanwhile."""
        if self.entry(_UNUSED, _UNUSED, self.counter, self.shares, self.edges, self.words) > 0:
            raise RuntimeError(f"kernel {self.name} failed")

    def repeater(self) -> Callable[[], None]:
        """Runs all of it anew on one thread. The arguments are converted once: that takes as long as a small kernel."""
        counter, shares = self.counter, _WORD.from_param(self.shares)
        bare = ctypes.cast(self.entry, ctypes.CFUNCTYPE(ctypes.c_int32))
        entry = partial(bare, byref(_UNUSED), byref(_UNUSED), byref(counter), shares, self.edges, self.words)

        def run(keep: object = self.arguments, name: str = self.name) -> None:
            counter[0] = 0
            if entry() > 0:
                raise RuntimeError(f"kernel {name} failed")

        return run

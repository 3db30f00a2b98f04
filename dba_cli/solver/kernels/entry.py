"""From numba source to machine code. A kernel's entry takes its arguments as the words of `records.pack`."""

from collections import namedtuple
from collections.abc import Iterator
from functools import cache
from importlib import import_module
from itertools import count
from typing import Any

import llvmlite.binding as llvm
import numpy as np
from numba import from_dtype, njit, types
from numba.core import codegen, dispatcher
from numba.extending import intrinsic
from numba.np.arrayobj import populate_array

from dba_cli.solver.kernels.lanes import OPTIONS, TilesType
from dba_cli.solver.kernels.processor import machine
from dba_cli.solver.kernels.records import Record


class _IrOnly(codegen.JITCodeLibrary):
    """numba would optimise each helper and make machine code of it, all of which is thrown away once it is inlined."""

    def add_llvm_module(self, module: Any) -> None:
        self._final_module.link_in(module)

    def finalize(self) -> None:
        self._finalized = True

    def get_pointer_to_function(self, name: str) -> int:
        return 1  # never called


def spare_numba_work() -> None:
    """For the compiler's own process, in which no compiled function is ever run."""
    codegen.JITCPUCodegen._library_class = _IrOnly
    codegen.JITCPUCodegen.set_env = lambda *_: None
    typed = dispatcher.Dispatcher.get_call_template

    def without_literals(self: Any, arguments: Any, keywords: Any) -> Any:
        """Each constant argument would get a copy of the function. LLVM folds them anyway."""
        return typed(self, tuple(map(types.unliteral, arguments)), keywords)

    dispatcher.Dispatcher.get_call_template = without_literals


@cache
def _as_namedtuple(record: Any) -> Any:
    return namedtuple(record.__name__, list(record.__dataclass_fields__))


def _numba_type(value: Any) -> Any:
    if isinstance(value, Record):
        record: Any = type(value)
        return types.BaseTuple.from_types(
            [_numba_type(part) for part in value.parts()], _as_namedtuple(record)
        )
    if isinstance(value, np.ndarray):
        return (
            TilesType(value.shape[2])
            if value.ndim == 3
            else types.Array(from_dtype(value.dtype), value.ndim, "C")
        )
    return types.float64 if isinstance(value, float) else types.int64


def _rebuild(context: Any, builder: Any, kind: Any, words: Iterator[Any]) -> Any:
    if isinstance(kind, types.BaseTuple):
        return context.make_tuple(builder, kind, [_rebuild(context, builder, part, words) for part in kind])
    if not isinstance(kind, types.Array):
        return builder.bitcast(next(words), context.get_value_type(kind))
    array, element = context.make_array(kind)(context, builder), context.get_data_type(kind.dtype)
    data, shape = builder.inttoptr(next(words), element.as_pointer()), [next(words) for _ in range(kind.ndim)]
    strides = [context.get_constant(types.intp, context.get_abi_sizeof(element))]
    for extent in shape[:0:-1]:
        strides.insert(0, builder.mul(strides[0], extent))
    return populate_array(array, data, shape, strides, strides[-1], meminfo=None)._getvalue()


@intrinsic
def _take_number(_: Any, counter: Any) -> Any:
    """Read and raise a counter, so that no two threads get the same number."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.atomic_rmw("add", values[0], context.get_constant(types.int64, 1), "monotonic")

    return types.int64(counter), generate


def _entry(name: str, arguments: tuple[Any, ...]) -> Any:
    """numba's result for a function that works off the shares of this kernel."""
    module, function = name.split(".")
    kernel = getattr(import_module(f"{__package__}.{module}"), function)
    kinds = types.Tuple([_numba_type(argument) for argument in arguments])

    @intrinsic
    def unpack(_: Any, pointer: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            places = (builder.gep(values[0], [context.get_constant(types.intp, k)]) for k in count())
            return _rebuild(context, builder, kinds, (builder.load(place) for place in places))

        return kinds(pointer), generate

    def take_shares(counter: Any, shares: int, edges: Any, words: Any) -> None:
        while True:
            me = _take_number(counter)
            if me >= shares:
                break
            kernel(edges[me], edges[me + 1], me, *unpack(words))

    pointer = types.CPointer(types.int64)
    signature = (pointer, types.int64, pointer, pointer)
    return njit(signature, **OPTIONS)(take_shares).overloads[signature]


def _linked(entries: list[Any]) -> Any:
    """One module with all that the entries call. Only they can be seen from outside, as entry0, entry1, …"""
    module, seen, waiting = llvm.parse_assembly(""), set(), [entry.library for entry in entries]
    while waiting:
        if (library := waiting.pop()) not in seen:
            seen.add(library)
            module.link_in(library._final_module, preserve=True)
            waiting += library._linking_libraries
    names = {entry.fndesc.mangled_name: f"entry{number}" for number, entry in enumerate(entries)}
    for value in (*module.functions, *module.global_variables):
        if value.name in names:
            value.name = names[value.name]
        elif not value.is_declaration:
            value.linkage = "internal"
    return module


def compile_unit(kernels: list[tuple[str, tuple[Any, ...]]], kinds: list[str]) -> list[bytes]:
    """An object file for each kind of processor. They share the optimisation, which is for the last of them."""
    module, plainest = _linked([_entry(*kernel) for kernel in kernels]), machine(kinds[-1])
    module.triple, module.data_layout = plainest.triple, str(plainest.target_data)
    options = llvm.create_pipeline_tuning_options(speed_level=3)
    options.loop_vectorization, options.slp_vectorization = True, False
    builder = llvm.create_pass_builder(plainest, options)
    builder.getModulePassManager().run(module, builder)
    return [bytes(machine(kind).emit_object(module.clone())) for kind in kinds]

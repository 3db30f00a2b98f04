"""From a kernel's numba source to an LLVM module whose `entry` takes the words of `records.pack`."""

from collections import namedtuple
from collections.abc import Iterator
from functools import cache
from importlib import import_module
from itertools import count
from typing import Any

import llvmlite.binding as llvm
import numpy as np
from numba import from_dtype, njit, types
from numba.extending import intrinsic
from numba.np.arrayobj import populate_array

from dba_cli.solver.kernels import double_double  # noqa: F401  (extends the operations of lanes)
from dba_cli.solver.kernels.lanes import OPTIONS, TilesType
from dba_cli.solver.kernels.records import Record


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


def compile_kernel(name: str, arguments: tuple[Any, ...]) -> Any:
    module, function = name.split(".")
    kernel = getattr(import_module(f"{__package__}.{module}"), function)
    kinds = types.Tuple([_numba_type(argument) for argument in arguments])

    @intrinsic
    def unpack(_: Any, pointer: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            places = (builder.gep(values[0], [context.get_constant(types.intp, k)]) for k in count())
            return _rebuild(context, builder, kinds, (builder.load(place) for place in places))

        return kinds(pointer), generate

    def take_shares(most: int, counter: Any, shares: int, edges: Any, words: Any) -> None:
        for _ in range(most):
            me = _take_number(counter)
            if me >= shares:
                break
            kernel(edges[me], edges[me + 1], me, *unpack(words))

    pointer = types.CPointer(types.int64)
    signature = (types.int64, pointer, types.int64, pointer, pointer)
    entry = njit(signature, **OPTIONS)(take_shares)
    compiled = llvm.parse_assembly(entry.inspect_llvm(signature))
    compiled.get_function(entry.overloads[signature].fndesc.mangled_name).name = "entry"
    return compiled

"""Calls of BLAS from a kernel, which need neither the interpreter nor its lock. Matrices lie column by column."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from dba_cli.solver.kernels.lanes import inlined
from dba_cli.solver.kernels.records import Blas

PLAIN, TRANSPOSED, RIGHT, LOWER, UNIT = map(ord, "NTRLU")


@intrinsic
def address(_: Any, array: Any, offset: Any) -> Any:
    """Find where an entry of the flattened array lies."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        data = context.make_array(array)(context, builder, values[0]).data
        place = builder.gep(data, [context.cast(builder, values[1], offset, types.intp)])
        return builder.bitcast(place, cgutils.voidptr_t)

    return types.voidptr(array, offset), generate


@intrinsic
def _call(_: Any, routine: Any, arguments: Any) -> Any:
    """Fortran takes every number by reference. A letter is the first byte of its integer."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        references = []
        for kind, value in zip(arguments, cgutils.unpack_tuple(builder, values[1])):
            if kind != types.voidptr:
                plain = types.float64 if isinstance(kind, types.Float) else types.int32
                value = cgutils.alloca_once_value(builder, context.cast(builder, value, kind, plain))
            references.append(builder.bitcast(value, cgutils.voidptr_t))
        function = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t] * len(references))
        builder.call(builder.inttoptr(values[0], function.as_pointer()), references)
        return context.get_dummy_value()

    return types.none(routine, arguments), generate


@inlined
def subtract_product(
    blas: Blas, m: int, n: int, k: int, A: Any, a_step: int, B: Any, b_step: int, kept: float, C: Any, c_step: int
) -> None:  # fmt: skip
    """C = kept·C − A Bᵀ, where C is m × n."""
    _call(blas.gemm, (PLAIN, TRANSPOSED, m, n, k, -1.0, A, a_step, B, b_step, kept, C, c_step))


@inlined
def divide_by_triangle(blas: Blas, m: int, n: int, L: Any, B: Any, step: int) -> None:
    """B = B L⁻ᵀ, where B is m × n and L has a unit diagonal."""
    _call(blas.trsm, (RIGHT, LOWER, TRANSPOSED, UNIT, m, n, 1.0, L, step, B, step))


@inlined
def subtract_image(
    blas: Blas, form: int, m: int, n: int, A: Any, step: int, x: Any, kept: float, y: Any
) -> None:
    """y = kept·y − A x, or the same with Aᵀ, where A is m × n."""
    _call(blas.gemv, (form, m, n, -1.0, A, step, x, 1, kept, y, 1))

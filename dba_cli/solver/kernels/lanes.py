"""A number type that holds one value for each of several scenarios.

Kernels are written as if for one scenario. On an array [tile, row, lane], `load` gives all lanes of a
row and arithmetic becomes vector instructions. On an array [tile, row] the same code runs on plain numbers.
"""

import operator
from collections.abc import Callable
from functools import partial
from typing import Any

from llvmlite import ir
from numba import njit, types
from numba.core import cgutils
from numba.core.typing.templates import AbstractTemplate, infer_global
from numba.extending import intrinsic, lower_builtin, models, register_model

_INDEX = ir.IntType(32)

# Kernels allocate nothing. Without reference counting (_nrt) and wrappers, their code needs nothing of numba to run.
OPTIONS: dict[str, Any] = {
    "error_model": "numpy",
    "_nrt": False,
    "no_cfunc_wrapper": True,
    "no_cpython_wrapper": True,
}
inlined: Callable[[Any], Any] = njit(forceinline=True, **OPTIONS)
shared: Callable[[Any], Any] = njit(**OPTIONS)  # for a large function that several kernels of a unit call


class LanesType(types.Type):
    def __init__(self, width: int) -> None:
        self.width = width
        super().__init__(f"Lanes{width}")


@register_model(LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, ir.VectorType(ir.DoubleType(), kind.width))


class TilesType(types.Array):
    """An array [tile, row, lane] whose number of lanes is known to the compiler."""

    def __init__(self, width: int) -> None:
        self.width = width
        super().__init__(types.float64, 3, "C", name=f"Tiles{width}")

    @property
    def key(self) -> Any:
        return self.width

    @property
    def mangling_args(self) -> Any:
        return self.name, ()


register_model(TilesType)(models.ArrayModel)


def _is_plain(*kinds: Any) -> bool:
    """Say whether these are numbers, lanes and contiguous arrays."""
    return all(getattr(kind, "layout", "C") == "C" for kind in kinds)


def _element(array: Any) -> Any:
    return LanesType(array.width) if array.ndim == 3 else types.float64


def _widest(*kinds: Any) -> Any:
    return next((kind for kind in kinds if isinstance(kind, LanesType)), types.float64)


def _shuffle(builder: Any, vector: Any, order: list[int]) -> Any:
    return builder.shuffle_vector(vector, vector, ir.Constant(ir.VectorType(_INDEX, len(order)), order))


def _convert(context: Any, builder: Any, value: Any, source: Any, target: Any) -> Any:
    if isinstance(source, LanesType):
        return value
    value = context.cast(builder, value, source, types.float64)
    if not isinstance(target, LanesType):
        return value
    vector = builder.insert_element(ir.Constant(context.get_value_type(target), None), value, _INDEX(0))
    return _shuffle(builder, vector, [0] * target.width)


def _elementwise(build: Callable[..., Any]) -> Callable[..., Any]:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        result = signature.return_type
        return build(
            builder, *(_convert(context, builder, *pair, result) for pair in zip(values, signature.args))
        )

    return generate


def _define(operators: tuple[Any, ...], instruction: str) -> None:
    class Typing(AbstractTemplate):
        def generic(self, kinds: Any, _: Any) -> Any:
            result = _widest(*kinds)
            return result(*kinds) if isinstance(result, LanesType) and _is_plain(*kinds) else None

    generate = _elementwise(lambda builder, a, b: getattr(builder, instruction)(a, b, flags=("contract",)))
    for function in operators:
        infer_global(function)(Typing)
        for pair in ((LanesType, LanesType), (LanesType, types.Number), (types.Number, LanesType)):
            lower_builtin(function, *pair)(generate)


_define((operator.add, operator.iadd), "fadd")
_define((operator.sub, operator.isub), "fsub")
_define((operator.mul, operator.imul), "fmul")
_define((operator.truediv,), "fdiv")


def _address(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    array = context.make_array(signature.args[0])(context, builder, values[0])
    tile, row = (context.cast(builder, values[k], signature.args[k], types.intp) for k in (1, 2))
    element = context.get_value_type(_element(signature.args[0]))
    offset = builder.add(builder.mul(tile, cgutils.unpack_tuple(builder, array.shape)[1]), row)
    return builder.gep(builder.bitcast(array.data, element.as_pointer()), [offset], inbounds=True)


@intrinsic
def load(_: Any, array: Any, tile: Any, row: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load(_address(context, builder, signature, values), align=8)

    return (_element(array)(array, tile, row), generate) if _is_plain(array) else None


@intrinsic
def store(_: Any, array: Any, tile: Any, row: Any, value: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        converted = _convert(context, builder, values[3], value, _element(array))
        builder.store(converted, _address(context, builder, signature, values), align=8)
        return context.get_dummy_value()

    return (types.none(array, tile, row, value), generate) if _is_plain(array, value) else None


@intrinsic
def item(_: Any, array: Any, index: Any) -> Any:
    """array[index], without the test for a negative index."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        data = context.make_array(array)(context, builder, values[0]).data
        return builder.load(
            builder.gep(data, [context.cast(builder, values[1], index, types.intp)], inbounds=True)
        )

    return (array.dtype(array, index), generate) if _is_plain(array) else None


@intrinsic
def is_raised(_: Any, flag: Any) -> Any:
    """Read a flag that another thread may set at any time."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load_atomic(context.make_array(flag)(context, builder, values[0]).data, "monotonic", 8)

    return types.int64(flag), generate


@intrinsic
def broadcast(_: Any, array: Any, value: Any) -> Any:
    """A number in every lane that `array` has."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return _convert(context, builder, values[1], value, _element(array))

    return (_element(array)(array, value), generate) if _is_plain(array) else None


@intrinsic
def if_less(_: Any, a: Any, b: Any, then: Any, otherwise: Any) -> Any:
    """`then` in the lanes where a < b, and `otherwise` in the rest."""
    generate = _elementwise(lambda builder, a, b, c, d: builder.select(builder.fcmp_ordered("<", a, b), c, d))
    kinds = (a, b, then, otherwise)
    return (_widest(*kinds)(*kinds), generate) if _is_plain(*kinds) else None


@intrinsic
def total(_: Any, value: Any) -> Any:
    """The sum over the lanes."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        if not isinstance(value, LanesType):
            return values[0]
        vector, half = values[0], value.width // 2
        while half:
            low, high = (_shuffle(builder, vector, list(range(start, start + half))) for start in (0, half))
            vector, half = builder.fadd(low, high), half // 2
        return builder.extract_element(vector, _INDEX(0))

    return (types.float64(value), generate) if _is_plain(value) else None


@intrinsic
def lane(_: Any, value: Any, index: Any) -> Any:
    return types.float64(value, index), lambda context, builder, _, values: builder.extract_element(*values)


def _call_llvm(function: str, builder: Any, *values: Any) -> Any:
    kind = values[0].type
    name = f"llvm.{function}.v{kind.count}f64" if isinstance(kind, ir.VectorType) else f"llvm.{function}.f64"
    signature = ir.FunctionType(kind, [kind] * len(values))
    return builder.call(cgutils.get_or_insert_function(builder.module, signature, name), values)


@intrinsic
def fused(_: Any, a: Any, b: Any, c: Any) -> Any:
    """a·b + c with one rounding."""
    return _widest(a, b, c)(a, b, c), _elementwise(partial(_call_llvm, "fma"))


@intrinsic
def root(_: Any, value: Any) -> Any:
    return _widest(value)(value), _elementwise(partial(_call_llvm, "sqrt"))


def _shifted_bits(builder: Any, value: Any, shift: str, marker: int) -> Any:
    """Move a number's bits by the length of the mantissa, and set those of the marker."""
    word = ir.IntType(64)
    words = ir.VectorType(word, value.type.count) if isinstance(value.type, ir.VectorType) else word
    bits = getattr(builder, shift)(builder.bitcast(value, words), ir.Constant(words, 52))
    return builder.bitcast(builder.or_(bits, ir.Constant(words, marker)), value.type)


@intrinsic
def low_bits_as_exponent(_: Any, value: Any) -> Any:
    """Turn 2⁵² + 1023 + k into 2ᵏ."""
    return _widest(value)(value), _elementwise(partial(_shifted_bits, shift="shl", marker=0))


@intrinsic
def exponent_as_low_bits(_: Any, value: Any) -> Any:
    """Turn a number from 2ᵏ up to 2ᵏ⁺¹ into 2⁵² + 1023 + k."""
    return _widest(value)(value), _elementwise(partial(_shifted_bits, shift="lshr", marker=0x433 << 52))


@inlined
def absolute(value: Any) -> Any:
    return larger(value, 0.0 - value)


@inlined
def raise_to(array: Any, tile: int, row: int, value: Any) -> None:
    """Keep the larger of an entry and a value. A NaN does not count."""
    store(array, tile, row, larger(value, load(array, tile, row)))


@inlined
def smaller(a: Any, b: Any) -> Any:
    return if_less(a, b, a, b)


@inlined
def larger(a: Any, b: Any) -> Any:
    return if_less(b, a, a, b)


@inlined
def clip(value: Any, lower: Any, upper: Any) -> Any:
    return smaller(larger(value, lower), upper)


@inlined
def add_to(array: Any, tile: int, row: int, value: Any) -> None:
    store(array, tile, row, load(array, tile, row) + value)

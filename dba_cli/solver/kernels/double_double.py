"""Double-double numbers: the unrounded sum of two doubles, which carries about 32 digits.

Importing this module teaches the operations of `lanes` to take `records.DoubleDouble` arrays, so the same kernels
run in either precision. The arithmetic is Dekker's and Knuth's.
"""

import operator
from collections.abc import Callable
from typing import Any, NamedTuple

from numba import types
from numba.extending import overload

from dba_cli.solver.kernels.lanes import (
    OPTIONS,
    broadcast,
    fused,
    if_less,
    inlined,
    item,
    lane,
    load,
    store,
    total,
)
from dba_cli.solver.kernels.records import Lanes


class Pair(NamedTuple):
    high: Lanes
    low: Lanes


def _is_pair(*kinds: Any) -> bool:
    return any(isinstance(kind, types.BaseNamedTuple) and kind.fields == Pair._fields for kind in kinds)


def _extends(*functions: Any) -> Callable[[Any], None]:
    def register(choose: Any) -> None:
        for function in functions:
            overload(function, jit_options={"forceinline": True, **OPTIONS}, strict=False)(choose)

    return register


def _pair(value: Any) -> Pair:
    """Any number as a pair."""
    return value if isinstance(value, Pair) else Pair(value, 0.0)


@_extends(_pair)
def _choose_pair(value: Any) -> Any:
    return (lambda value: value) if _is_pair(value) else (lambda value: Pair(value, 0.0))


@inlined
def _normalised(high: Lanes, low: Lanes) -> Pair:
    rounded = high + low
    return Pair(rounded, low - (rounded - high))


@inlined
def _sum(a: Pair, b: Pair) -> Pair:
    high = a.high + b.high
    from_b = high - a.high
    lost = (a.high - (high - from_b)) + (b.high - from_b)
    return _normalised(high, lost + (a.low + b.low))


@inlined
def _difference(a: Pair, b: Pair) -> Any:
    return _sum(a, Pair(0.0 - b.high, 0.0 - b.low))


@inlined
def _product(a: Pair, b: Pair) -> Any:
    high = fused(a.high, b.high, 0.0)  # a plain product might be merged into the sum that follows
    lost = fused(a.high, b.high, 0.0 - high)
    return _normalised(high, lost + (a.high * b.low + a.low * b.high))


@inlined
def _quotient(a: Pair, b: Pair) -> Any:
    high = a.high / b.high
    return _normalised(high, _difference(a, _product(b, _pair(high))).high / b.high)


def _define(operators: tuple[Any, ...], formula: Any) -> None:
    @_extends(*operators)
    def choose(a: Any, b: Any) -> Any:
        return (lambda a, b: formula(_pair(a), _pair(b))) if _is_pair(a, b) else None


_define((operator.add, operator.iadd), _sum)
_define((operator.sub, operator.isub), _difference)
_define((operator.mul,), _product)
_define((operator.truediv,), _quotient)


@_extends(load)
def _load(array: Any, tile: Any, row: Any) -> Any:
    def both(array: Any, tile: int, row: int) -> Pair:
        return Pair(load(array.high, tile, row), load(array.low, tile, row))

    return both if _is_pair(array) else None


@_extends(store)
def _store(array: Any, tile: Any, row: Any, value: Any) -> Any:
    def both(array: Any, tile: int, row: int, value: Any) -> None:
        store(array.high, tile, row, _pair(value).high)
        store(array.low, tile, row, _pair(value).low)

    def rounded(array: Any, tile: int, row: int, value: Pair) -> None:
        store(array, tile, row, value.high)

    return both if _is_pair(array) else rounded if _is_pair(value) else None


@_extends(item)
def _item(array: Any, index: Any) -> Any:
    def both(array: Any, index: int) -> Pair:
        return Pair(item(array.high, index), item(array.low, index))

    return both if _is_pair(array) else None


@_extends(broadcast)
def _broadcast(array: Any, value: Any) -> Any:
    def both(array: Any, value: float) -> Pair:
        return Pair(broadcast(array.high, value), broadcast(array.low, 0.0))

    return both if _is_pair(array) else None


@_extends(if_less)
def _if_less(a: Any, b: Any, then: Any, otherwise: Any) -> Any:
    def both(a: Any, b: Any, then: Any, otherwise: Any) -> Pair:
        left, right, yes, no = _pair(a).high, _pair(b).high, _pair(then), _pair(otherwise)
        return Pair(if_less(left, right, yes.high, no.high), if_less(left, right, yes.low, no.low))

    return both if _is_pair(a, b, then, otherwise) else None


@_extends(total)
def _total(value: Any) -> Any:
    width = getattr(value[0], "width", 1) if _is_pair(value) else 1

    def over_lanes(value: Pair) -> Pair:
        result = Pair(0.0, 0.0)
        for k in range(width):
            result = _sum(result, Pair(lane(value.high, k), lane(value.low, k)))
        return result

    if not _is_pair(value):
        return None
    return over_lanes if width > 1 else lambda value: value

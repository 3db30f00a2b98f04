"""Threads that meet at a board to share a kernel's work, without the interpreter or its lock.

A call is open while the board shows its ticket. A helper counts itself as busy before it looks at the ticket again, and
the leader closes the call before it looks at that count. So no helper is still at work when the leader returns.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from dba_cli.solver.kernels.lanes import inlined
from dba_cli.solver.kernels.records import BOARD, Array

_WORD = ir.IntType(64)


def _place(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    data = context.make_array(signature.args[0])(context, builder, values[0]).data
    return builder.gep(data, [context.cast(builder, values[1], signature.args[1], types.intp)])


@intrinsic
def _read(_: Any, board: Any, field: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load_atomic(_place(context, builder, signature, values), "seq_cst", 8)

    return types.int64(board, field), generate


@intrinsic
def _add(_: Any, board: Any, field: Any, amount: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.atomic_rmw("add", _place(context, builder, signature, values), values[2], "seq_cst")

    return types.int64(board, field, types.int64), generate


@intrinsic
def _call(_: Any, function: Any, words: Any) -> Any:
    """Call the function at this address with machine words, and return its status."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        kind = ir.FunctionType(ir.IntType(32), [_WORD] * len(words))
        return builder.call(
            builder.inttoptr(values[0], kind.as_pointer()), cgutils.unpack_tuple(builder, values[1])
        )

    return types.int32(function, words), generate


@inlined
def _work(board: Array) -> None:
    """Take shares of the open call until none is left."""
    unused = board[BOARD.unused]
    words = unused, unused, board[BOARD.counter], board[BOARD.shares], board[BOARD.edges], board[BOARD.words]
    if _call(board[BOARD.entry], words) > 0:
        _add(board, BOARD.failures, 1)


@inlined
def _give_way(board: Array) -> None:
    """Waiting must not keep a core from another thread that has work."""
    _call(board[BOARD.give_way], ())


@inlined
def announce(first: int, last: int, me: int, board: Array) -> None:
    """Open the call that the board describes, unless it is open already."""
    if not _read(board, BOARD.ticket):
        board[BOARD.calls] += 1
        _add(board, BOARD.ticket, board[BOARD.calls])


@inlined
def lead(first: int, last: int, me: int, board: Array) -> None:
    """Work on the call, close it, and wait for the helpers."""
    announce(first, last, me, board)
    _work(board)
    _add(board, BOARD.ticket, -board[BOARD.calls])
    while _read(board, BOARD.busy):
        _give_way(board)


@inlined
def assist(first: int, last: int, me: int, board: Array, patience: int) -> None:
    """Help with each call, until recalled or until none has come in this many looks."""
    done = looks = 0
    while looks < patience and not _read(board, BOARD.recalled):
        ticket = _read(board, BOARD.ticket)
        if not ticket or ticket == done:
            looks += 1
            _give_way(board)
            continue
        _add(board, BOARD.busy, 1)
        if _read(board, BOARD.ticket) == ticket:
            _work(board)
        _add(board, BOARD.busy, -1)
        done, looks = ticket, 0

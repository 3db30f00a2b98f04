"""Where the threads of a team share out a kernel's work: see `kernels/crew.py`."""

import ctypes
import sys

import numpy as np

from dba_cli.solver.kernels.calls import Call, CallWords
from dba_cli.solver.kernels.records import BOARD

PATIENCE = 1_000  # looks for a call, about a millisecond in all, before a helper goes back to sleep


def _give_way() -> int:
    if sys.platform == "win32":
        function = ctypes.windll.kernel32.SwitchToThread
    else:
        function = ctypes.CDLL(None).sched_yield
    return ctypes.cast(function, ctypes.c_void_p).value or 0


class Board:
    def __init__(self) -> None:
        self.words = words = np.zeros(len(BOARD), np.int64)
        words[BOARD.give_way], self._description = _give_way(), CallWords.from_buffer(words.data)
        self.announce, self._lead = (
            Call(f"crew.{name}", (words,)).repeater() for name in ("announce", "lead")
        )
        self.call: Call | None = None  # that is under way. Its arrays must outlive the work on them.

    def post(self, call: Call) -> None:
        call.rewind()
        call.describe(self._description)
        self.words[BOARD.recalled], self.call = 0, call

    def lead(self) -> None:
        """Complete the call that was posted, if there is one."""
        if call := self.call:
            self._lead()
            self.call = None
            if self.words[BOARD.failures]:
                raise RuntimeError(f"kernel {call.name} failed")

    @property
    def has_work(self) -> bool:
        call = self.call
        return call is not None and call.counter[0] < call.shares

    def assist(self) -> None:
        Call("crew.assist", (self.words, PATIENCE)).take()

    def recall(self) -> None:
        """The helpers are needed in the interpreter."""
        self.words[BOARD.recalled] = 1

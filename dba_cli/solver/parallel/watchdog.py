"""Stopping within a second, whatever the work is doing: reading, compiling, ordering or factoring.

The work runs in a thread, so that the caller hears signals and the clock. If the work does not stop by itself at a
limit, it is halted. Only a program that is about to end may leave it behind in a call of another library.
"""

import atexit
import os
import sys
import threading
from collections.abc import Callable
from contextlib import suppress
from typing import Any, TypeVar

import numpy as np

from dba_cli.solver.kernels import halt

POLL = 0.05  # seconds
GRACE = 0.4  # for the work to stop by itself
Answer = TypeVar("Answer")
_left_behind: list[threading.Thread] = []


def watched(
    work: Callable[[], Answer],
    cut_short: Callable[[], object],
    stop: Callable[[], object] = lambda: None,
    grace: float = GRACE,
    may_abandon: bool = False,
) -> Answer | None:
    """Return what the work returns, or None if it had to be halted. `stop` tells the work that its caller is gone."""
    flag, done, answers, errors = np.zeros(1, np.int64), threading.Event(), list[Any](), list[BaseException]()

    def run() -> None:
        halt.flag.set(flag)
        try:
            answers.append(work())
        except halt.Halted:
            pass
        except BaseException as error:
            errors.append(error)
        finally:
            done.set()

    thread = threading.Thread(target=run, daemon=True)
    thread.start()
    try:
        while not done.wait(POLL) and not cut_short():
            pass
        done.wait(grace)
    finally:
        if not done.is_set():
            flag[0] = 1
            stop()
        thread.join(2 * POLL if may_abandon else None)
        if thread.is_alive():
            _left_behind.append(thread)
    if errors:
        raise errors.pop()
    return answers.pop() if answers else None


def exit_at_once(code: int) -> None:
    """Let a command exit without the libraries' own clean-up, which might wait for a thread left behind."""

    def leave() -> None:
        if any(thread.is_alive() for thread in _left_behind):
            with suppress(OSError, ValueError):
                sys.stdout.flush()
            os._exit(code)

    if _left_behind:
        atexit.register(leave)

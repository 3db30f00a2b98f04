"""Stopping within a second, whatever the work is doing: reading, compiling, ordering or factoring.

Such calls cannot be interrupted. So the work runs in a thread, which is left behind if it does not stop by itself.
"""

import atexit
import os
import sys
import threading
from collections.abc import Callable
from concurrent.futures import Future, wait
from contextlib import suppress
from typing import TypeVar

POLL = 0.05  # seconds
GRACE = 0.5  # for the work to stop by itself
AT_EXIT = 30.0
Answer = TypeVar("Answer")
_left_behind: list[threading.Thread] = []


def watched(
    work: Callable[[], Answer], cut_short: Callable[[], object], grace: float = GRACE
) -> Answer | None:
    """What the work returns, or None if it was cut short and had to be left behind."""
    future: Future[Answer] = Future()

    def run() -> None:
        try:
            future.set_result(work())
        except BaseException as error:
            future.set_exception(error)

    thread = threading.Thread(target=run, daemon=True)
    thread.start()
    try:
        while not future.done() and not cut_short():
            wait([future], POLL)
        return future.result() if wait([future], grace).done else None
    finally:
        if not future.done():
            _left_behind.append(thread)


def leave_behind(thread: threading.Thread) -> None:
    """For a thread that has been told to stop."""
    thread.join(POLL)
    _left_behind[:] = [own for own in (*_left_behind, thread) if own.is_alive()]


@atexit.register
def _wait_for_threads() -> None:
    """A solver that calls back into an interpreter that is shutting down aborts the process."""
    for thread in _left_behind:
        thread.join(AT_EXIT)


def exit_at_once(code: int) -> None:
    """Let a command exit without the libraries' own clean-up, which might wait for a thread left behind."""

    def leave() -> None:
        if any(thread.is_alive() for thread in _left_behind):
            with suppress(OSError, ValueError):
                sys.stdout.flush()
            os._exit(code)

    if _left_behind:
        atexit.register(leave)

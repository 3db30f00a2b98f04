"""Lets a caller know that kernels are being compiled, and how long they took to get ready."""

from collections.abc import Callable

listeners: list[Callable[[], None]] = []
load_seconds: list[float] = []  # of each kernel, compiling included


def announce() -> None:
    """Tell each listener, once."""
    while listeners:
        listeners.pop()()

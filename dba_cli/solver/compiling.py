"""Lets a caller know that kernels are being compiled."""

from collections.abc import Callable

listeners: list[Callable[[], None]] = []


def announce() -> None:
    """Tell each listener, once."""
    while listeners:
        listeners.pop()()

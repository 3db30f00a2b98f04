"""Lets a caller follow the compiling of kernels, and learn how long they took to get ready."""

from collections.abc import Callable

listeners: list[
    Callable[[str], None]
] = []  # each hears a line of text whenever a solve waits for the compiler
load_seconds: list[float] = []  # of each unit that was loaded, compiling included


def announce(text: str) -> None:
    for listener in listeners:
        listener(text)

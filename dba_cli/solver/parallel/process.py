"""Settings of the whole process that a solve changes for its duration. Solves may overlap, in several threads."""

import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any


class ProcessSetting:
    """The least value that any running solve wants applies. The last solve to end restores the program's own."""

    def __init__(self, apply: Callable[[Any], Callable[[], object]]) -> None:
        """`apply` sets a value, and returns what undoes that."""
        self._apply, self._lock, self._wanted = apply, threading.Lock(), list[Any]()
        self._undo: Callable[[], object] | None = None

    def _update(self) -> None:
        if self._undo:
            self._undo()
        self._undo = self._apply(min(self._wanted)) if self._wanted else None

    @contextmanager
    def at(self, value: float) -> Iterator[None]:
        with self._lock:
            self._wanted.append(value)
            self._update()
        try:
            yield
        finally:
            with self._lock:
                self._wanted.remove(value)
                self._update()


@cache
def _blas() -> Any:
    """Finding the libraries takes as long as a small solve. Those of NumPy and SciPy are the ones that dba calls."""
    import scipy.linalg  # noqa: F401
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="blas")


def _set_switch_interval(seconds: float) -> Callable[[], object]:
    before = sys.getswitchinterval()
    sys.setswitchinterval(seconds)
    return lambda: sys.setswitchinterval(before)


BLAS_THREADS = ProcessSetting(lambda threads: _blas().limit(limits=threads).restore_original_limits)
SWITCH_INTERVAL = ProcessSetting(_set_switch_interval)

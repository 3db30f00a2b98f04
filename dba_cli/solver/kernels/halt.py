"""A flag that ends a solve in the middle of a long step. Kernels poll it, and their callers then raise Halted."""

from contextvars import ContextVar

import numpy as np

# Each solve sets its own flag in the thread that does its work. The default is never raised.
flag: ContextVar[np.ndarray] = ContextVar("halt", default=np.zeros(1, np.int64))  # noqa: B039


class Halted(BaseException):
    """It is no Exception, so that no engine takes it for a failure and tries another way."""


def check() -> None:
    if flag.get()[0]:
        raise Halted

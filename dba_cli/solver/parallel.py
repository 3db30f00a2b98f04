"""Threads within a process, and sums between processes."""

import os
import threading
from collections.abc import Callable
from queue import SimpleQueue
from typing import Any

import numpy as np

from formats.problem import Shard
from formats.varying import Floats

# Waking a thread takes about as long as this many multiply-adds of a kernel.
WORK_PER_THREAD = 300_000


def available_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


class Communicator:
    """How the solver sums over all scenarios. This serial form does nothing."""

    shard = Shard()
    local_size = 1  # processes that share this machine's memory
    cores = available_cores()  # for this process

    def sum(self, values: Floats) -> Floats:
        return values

    def max(self, values: Floats) -> Floats:
        return values

    def gather(self, item: Any) -> list[Any]:
        """Every process's item on rank 0, and an empty list elsewhere."""
        return [item]

    def traffic(self) -> dict[str, int] | None:
        return None

    def total(self, value: float) -> float:
        return float(self.sum(np.array([value], dtype=float))[0])

    def flags(self, *flags: bool) -> list[bool]:
        """Which of these hold on any process."""
        return [bool(flag) for flag in self.max(np.array(flags, dtype=float))]

    def any(self, flag: bool) -> bool:
        return self.flags(flag)[0]


SERIAL = Communicator()


class Team:
    """Threads that sleep between jobs, so that they cost nothing beside a busy core."""

    def __init__(self, size: int) -> None:
        self.size = size
        self._inboxes: list[SimpleQueue[Any]] = []
        self._done: SimpleQueue[BaseException | None] = SimpleQueue()

    def workers(self, items: int, work: float) -> int:
        return int(max(1, min(self.size, items, work // WORK_PER_THREAD)))

    def run(self, job: Callable[..., None], items: int, workers: int, *arguments: Any) -> None:
        """Call job(first, last, worker, *arguments) on equal shares of the items."""
        while len(self._inboxes) < workers - 1:
            self._inboxes.append(SimpleQueue())
            threading.Thread(target=self._serve, args=(self._inboxes[-1],), daemon=True).start()
        for me in range(1, workers):
            self._inboxes[me - 1].put(
                (job, (items * me // workers, items * (me + 1) // workers, me, *arguments))
            )
        try:
            job(0, items // workers, 0, *arguments)
        finally:
            errors = [self._done.get() for _ in range(1, workers)]
        for error in filter(None, errors):
            raise error

    def close(self) -> None:
        for inbox in self._inboxes:
            inbox.put(None)
        self._inboxes = []

    def _serve(self, inbox: SimpleQueue[Any]) -> None:
        while task := inbox.get():
            outcome = None
            try:
                with np.errstate(all="ignore"):
                    task[0](*task[1])
            except BaseException as error:
                outcome = error
            del task  # its arrays must be free to go while this thread sleeps
            self._done.put(outcome)

"""Threads within a process."""

import threading
from collections.abc import Callable, Sequence
from contextvars import copy_context
from functools import partial
from queue import SimpleQueue
from typing import Any, TypeVar

import numpy as np

from dba_cli.formats.problem import Stage
from dba_cli.solver.costs import IN_LANES, SHARING_A_KERNEL, WAKING_A_THREAD
from dba_cli.solver.kernels.calls import Call
from dba_cli.solver.parallel.board import Board

WORK_PER_THREAD = SHARING_A_KERNEL / IN_LANES  # the multiply-adds that pay for one more thread

Item = TypeVar("Item")
Answer = TypeVar("Answer")


class Team:
    """Threads that stay awake for a moment after a kernel, since most kernels are too short to wake them for."""

    def __init__(self, size: int) -> None:
        self.size = size
        self.lent = 0  # threads that another solver has; kernels then run on the rest
        self._inboxes: list[SimpleQueue[Any]] = []
        self._threads: list[threading.Thread] = []
        self._done: SimpleQueue[BaseException | None] = SimpleQueue()
        self._own_part: Callable[[], None] | None = None
        self._busy, self._closed = 0, False
        self._board: Board | None = None
        self._awake: set[SimpleQueue[Any]] = set()  # the inboxes of the threads that are at the board

    def workers(self, items: int, work: float, interpreted: bool = False) -> int:
        """Find how many threads pay for a kernel, or for a job that needs the interpreter."""
        work *= SHARING_A_KERNEL / WAKING_A_THREAD if interpreted else 1.0
        return int(
            max(1, min(self.size - self.lent if interpreted else self.size, items, work // WORK_PER_THREAD))
        )

    def start(self, job: Callable[[int], None], workers: int) -> None:
        """Call job(k) for each worker k. Worker 0 is the caller, which does its part in `finish`."""
        helpers = self._helpers(workers)
        if helpers and self._board:
            self._board.recall()
        self._own_part = partial(job, 0)
        for worker, inbox in enumerate(helpers, 1):
            inbox.put(partial(job, worker))
            self._busy += 1

    def post(self, call: Call, workers: int) -> Board:
        """Like `start` for a kernel. The others begin at the board's `announce`, or else with the caller."""
        helpers, board = self._helpers(min(workers, self.size - self.lent)), self._board or Board()
        self._board = board
        board.post(call)
        for inbox in helpers:
            if inbox not in self._awake:
                self._awake.add(inbox)
                inbox.put(board)
        return board

    def _helpers(self, workers: int) -> list[SimpleQueue[Any]]:
        """The inboxes of enough other threads, which have nothing left to do."""
        if self._closed:
            raise RuntimeError("the solve has ended")  # and left this thread behind
        self.finish()
        while len(self._inboxes) < workers - 1:
            self._inboxes.append(SimpleQueue())
            # The copy of the context lets the helper see the solve's flag for halting.
            arguments = self._serve, self._inboxes[-1]
            self._threads.append(threading.Thread(target=copy_context().run, args=arguments, daemon=True))
            self._threads[-1].start()
        return self._inboxes[: workers - 1]

    def finish(self) -> None:
        """Complete the job that was started, if there is one."""
        if self._board:
            self._board.lead()
        if not (self._own_part or self._busy):
            return
        own_part, self._own_part, errors = self._own_part, None, []
        try:
            if own_part:
                own_part()
        finally:
            while self._busy:
                errors.append(self._done.get())
                self._busy -= 1
        for error in filter(None, errors):
            raise error

    def run(self, job: Callable[..., None], items: int, workers: int, *arguments: Any) -> None:
        """Call job(first, last, worker, *arguments) on equal shares of the items."""
        if self._closed or workers == 1:
            job(0, items, 0, *arguments)
            return
        self.start(lambda k: job(items * k // workers, items * (k + 1) // workers, k, *arguments), workers)
        self.finish()

    def map(self, function: Callable[[Item], Answer], items: Sequence[Item]) -> list[Answer]:
        """Apply a function to items that are each worth waking a thread."""
        answers: list[Any] = [None] * len(items)

        def share(first: int, last: int, _: int) -> None:
            answers[first:last] = [function(item) for item in items[first:last]]

        self.run(share, len(items), max(1, min(self.size - self.lent, len(items))))
        return answers

    def map_chunks(self, function: Callable[[tuple[slice, Stage]], Answer], stage: Stage) -> list[Answer]:
        team = self if stage.term is None else Team(1)  # a user's prox need not be thread-safe
        return team.map(function, list(stage.chunks()))

    def close(self, wait: bool = True) -> None:
        """From now on, `run` and `map` work alone."""
        self._closed = True
        if self._board:
            self._board.recall()
        for inbox in self._inboxes:
            inbox.put(None)
        self._inboxes = []
        while wait and self._threads:
            self._threads.pop().join()

    def _serve(self, inbox: SimpleQueue[Any]) -> None:
        while task := inbox.get():
            if isinstance(task, Board):
                self._assist(task, inbox)
                continue
            outcome = None
            try:
                with np.errstate(all="ignore"):
                    task()
            except BaseException as error:
                outcome = error
            del task  # its arrays must be free to go while this thread sleeps
            self._done.put(outcome)

    def _assist(self, board: Board, inbox: SimpleQueue[Any]) -> None:
        board.assist()
        self._awake.discard(inbox)
        # A call may have been posted while this thread was on its way here.
        if board.has_work and not self._closed:
            self._awake.add(inbox)
            inbox.put(board)

"""A large MIP goes to HiGHS in a process of its own, since nothing else can end HiGHS during its first LP."""

import os
import pickle
import subprocess
import sys
import threading
import time
from contextlib import suppress
from pathlib import Path
from queue import Empty, SimpleQueue
from typing import IO, Any

from dba_cli.formats.highs import solve_mip
from dba_cli.formats.mip import Mip, MipEnd, MipRequest, MipStatus

IN_PROCESS = 20_000  # entries, up to which the first LP is over sooner than another process has started
POLL = 0.02  # seconds


def _converse(child: "subprocess.Popen[bytes]", order: object, news: "SimpleQueue[Any]") -> None:
    assert child.stdin and child.stdout
    with suppress(EOFError, OSError, pickle.UnpicklingError):
        pickle.dump(order, child.stdin)
        child.stdin.flush()
        while True:
            news.put(pickle.load(child.stdout))
    news.put(("end", MipEnd(MipStatus.UNFINISHED)))


def solve_by_highs(mip: Mip, request: MipRequest) -> MipEnd:
    if mip.A.nnz <= IN_PROCESS:
        return solve_mip(mip, request)
    path = os.pathsep.join([str(Path(__file__).parents[2]), *map(os.path.abspath, sys.path)])
    child = subprocess.Popen(
        [sys.executable, "-P", "-m", __name__],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        env=os.environ | {"PYTHONPATH": path, "OPENBLAS_NUM_THREADS": "1"},
        start_new_session=True,  # Ctrl-C is for this process, which then ends the other.
    )
    news: SimpleQueue[Any] = SimpleQueue()
    listener = threading.Thread(target=_converse, args=(child, (mip, request[:4], request.guess), news))
    listener.start()
    try:
        while not request.stopped():
            with suppress(Empty):
                kind, *facts = news.get(timeout=POLL)
                if kind == "end":
                    return facts[0]
                getattr(request, kind)(*facts)
        return MipEnd(MipStatus.UNFINISHED)
    finally:
        child.kill()
        listener.join()
        with suppress(OSError):
            child.communicate()


def _serve(orders: IO[bytes], answers: IO[bytes]) -> None:
    mip, limits, guess = pickle.load(orders)
    told = [0.0]

    def end_with_parent() -> None:
        os.read(orders.fileno(), 1)
        os._exit(0)

    def tell(*message: object) -> None:
        pickle.dump(message, answers)
        answers.flush()

    def bounded(bound: float, nodes: int) -> None:
        if time.monotonic() - told[0] > POLL:
            told[0] = time.monotonic()
            tell("bounded", bound, nodes)

    threading.Thread(target=end_with_parent, daemon=True).start()
    end = solve_mip(
        mip, MipRequest._make([*limits, lambda: False, lambda x: tell("found", x), bounded, guess])
    )
    if end.status is MipStatus.OPTIMAL:
        tell("bounded", end.bound, 0)
    tell("end", end)


if __name__ == "__main__":
    _serve(sys.stdin.buffer, sys.stdout.buffer)

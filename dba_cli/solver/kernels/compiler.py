"""The compiler's process. It reads a unit's name and kinds of processor on each line, and answers with the code."""

import gc
import os
import pickle
import sys
import threading
import traceback
from queue import SimpleQueue

from dba_cli.solver.kernels.table import units


def main() -> None:
    orders: SimpleQueue[str] = SimpleQueue()

    def listen() -> None:
        for line in sys.stdin:
            orders.put(line)
        os._exit(0)  # its owner is done, or gone

    threading.Thread(target=listen, daemon=True).start()
    gc.disable()  # collecting while numba makes its many objects would take a fifth of the time
    from dba_cli.solver.kernels import entry

    entry.spare_numba_work()
    while True:
        name, *kinds = orders.get().split()
        try:
            answer: list[bytes] | str = entry.compile_unit(units()[name].kernels, kinds)
        except Exception:
            answer = traceback.format_exc()
        pickle.dump(answer, sys.stdout.buffer)
        sys.stdout.flush()
        gc.collect()


if __name__ == "__main__":
    main()

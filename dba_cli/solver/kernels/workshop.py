"""Compiles units side by side, each in a process of its own, so that a solve never imports numba or waits unheard.

`python -m dba_cli.solver.kernels.workshop` compiles all that is missing.
"""

import os
import pickle
import subprocess
import sys
import threading
from collections.abc import Sequence
from concurrent.futures import Future, wait
from pathlib import Path

from dba_cli.formats.machine import available_cores, usable_memory
from dba_cli.solver.kernels import halt, processor, progress, store
from dba_cli.solver.kernels.table import Unit, units

COMPILER_BYTES = 1 << 29  # of one process


class Workshop:
    def __init__(self, kinds: Sequence[str]) -> None:
        """It makes code for each of these kinds of processor."""
        self.kinds, self.waiting, self.workers = list(kinds), list[Unit](), 0
        self.orders: dict[str, Future[list[bytes]]] = {}
        self.most_workers = max(1, min(available_cores(), usable_memory() // COMPILER_BYTES))
        self._lock = threading.Lock()

    def order(self, wanted: Sequence[Unit]) -> None:
        """Have these units made next, in this order."""
        with self._lock:
            fresh = [unit for unit in wanted if unit.name not in self.orders]
            self.orders |= {unit.name: Future() for unit in fresh}
            places = {unit.name: k for k, unit in enumerate(wanted)}
            self.waiting = sorted(
                [*self.waiting, *fresh], key=lambda unit: places.get(unit.name, len(places))
            )
            while self.workers < min(self.most_workers, len(self.waiting)):
                self.workers += 1
                threading.Thread(target=self._work, daemon=True).start()

    def code(self, unit: Unit) -> list[bytes]:
        """Wait for a unit that was ordered."""
        if not self.orders[unit.name].done():
            done = sum(order.done() for order in self.orders.values())
            progress.announce(f"Compiling kernels: {unit.name} ({done} of {len(self.orders)} are done).")
        while not wait([self.orders[unit.name]], 0.05).done:
            halt.check()
        return self.orders[unit.name].result()

    def _next(self) -> Unit | None:
        with self._lock:
            self.workers -= not self.waiting
            return self.waiting.pop(0) if self.waiting else None

    def _work(self) -> None:
        compiler = None
        while unit := self._next():
            try:
                # Another process may have made it meanwhile.
                codes = [code for kind in self.kinds if (code := store.from_cache(unit, kind))]
                if len(codes) < len(self.kinds):
                    compiler = compiler or _start_compiler()
                    codes = self._compile(compiler, unit)
                self.orders[unit.name].set_result(codes)
            except Exception as error:
                self.orders[unit.name].set_exception(error)
        if compiler:
            compiler.communicate()

    def _compile(self, compiler: "subprocess.Popen[bytes]", unit: Unit) -> list[bytes]:
        assert compiler.stdin and compiler.stdout
        try:
            compiler.stdin.write(f"{unit.name} {' '.join(self.kinds)}\n".encode())
            compiler.stdin.flush()
            codes: list[bytes] | str = pickle.load(compiler.stdout)
        except (EOFError, OSError):
            raise MemoryError(f"the compiler of the kernels {unit.name!r} was ended") from None
        if isinstance(codes, str):
            raise RuntimeError(f"the kernels {unit.name!r} could not be compiled:\n{codes}")
        for kind, code in zip(self.kinds, codes):
            store.keep(unit, kind, code)
        return codes


def _start_compiler() -> "subprocess.Popen[bytes]":
    """It gets none of the user's settings for numba, and no Ctrl-C. It ends as soon as its input is closed."""
    environment = {name: value for name, value in os.environ.items() if not name.startswith("NUMBA_")}
    path = os.pathsep.join([str(Path(__file__).parents[3]), *map(os.path.abspath, sys.path)])
    return subprocess.Popen(
        [sys.executable, "-P", "-m", f"{__package__}.compiler"],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        cwd=Path(__file__).parent,
        env=environment | {"PYTHONPATH": path, "OPENBLAS_NUM_THREADS": "1"},
        start_new_session=True,
    )


_own = Workshop(processor.runnable()[:1])


def compile_for_a_solve(unit: Unit) -> bytes:
    """Meanwhile, the other cores take the units that the same solve is likely to need."""
    width = unit.width or 16
    likely = [other for other in units().values() if other.usual and other.width in (None, width)]
    _own.order([unit, *(other for other in likely if other is not unit and not store.find(other))])
    return _own.code(unit)[0]


def compile_all() -> None:
    """Compile all kernels now, for programs that time solves."""
    missing = [unit for unit in units().values() if not store.find(unit)]
    _own.order(missing)
    for unit in missing:
        _own.code(unit)


def write_shipped(folder: Path) -> None:
    """The files for a wheel."""
    workshop = Workshop(processor.shipped())
    workshop.order(list(units().values()))
    for unit in units().values():
        for kind, code in zip(workshop.kinds, workshop.code(unit)):
            (folder / store.shipped_name(unit, kind)).write_bytes(store.sealed(code))


if __name__ == "__main__":
    progress.listeners.append(lambda text: print(text, file=sys.stderr))
    write_shipped(Path(sys.argv[1])) if sys.argv[1:] else compile_all()

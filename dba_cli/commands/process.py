"""What the outside can do to a command: close or fill its output, or tell it to end."""

import errno
import os
import signal
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import IO, Any

from dba_cli.formats.errors import InputError
from dba_cli.reporters.errors import complain


class Terminated(KeyboardInterrupt):
    """SIGTERM or SIGHUP, as an exception, so that children are ended and unfinished files removed."""


@contextmanager
def handling(handler: Callable[[int, Any], None], *names: str) -> Iterator[None]:
    """A hang-up that nohup has told us to ignore stays ignored."""
    known = [getattr(signal, name) for name in names if hasattr(signal, name)]
    numbers = [n for n in known if n.name != "SIGHUP" or signal.getsignal(n) != signal.SIG_IGN]
    numbers *= threading.current_thread() is threading.main_thread()
    previous = [signal.signal(number, handler) for number in numbers]
    try:
        yield
    finally:
        for number, old in zip(numbers, previous):
            signal.signal(number, old)


@contextmanager
def stop_on_signals(stop: threading.Event) -> Iterator[None]:
    """Ctrl-C, SIGTERM and a hang-up end the solve within a second. A second Ctrl-C ends the program."""

    def request(number: int, _: Any) -> None:
        if stop.is_set() and number == signal.SIGINT:
            raise KeyboardInterrupt
        stop.set()

    with handling(request, "SIGINT", "SIGTERM", "SIGHUP"):
        yield


@contextmanager
def ending_cleanly() -> Iterator[None]:
    """The process still ends by the signal, but only after its clean-up."""

    def unwind(number: int, _: Any) -> None:
        raise Terminated(number)

    try:
        with handling(unwind, "SIGTERM", "SIGHUP"):
            yield
    except Terminated as ended:
        os.kill(os.getpid(), ended.args[0])


class _Output:
    """A stream whose failure does not stop the work. The rest of the text is dropped."""

    def __init__(self, stream: IO[str]) -> None:
        self._stream = stream
        self.failure: OSError | None = None

    def __getattr__(self, name: str) -> Any:
        if name == "buffer":  # click would write past this guard
            raise AttributeError(name)
        return getattr(self._stream, name)

    def _attempt(self, action: Callable[..., Any], *arguments: str) -> None:
        try:
            action(*arguments)
        except OSError as error:
            self.failure = self.failure or error
            with suppress(OSError), open(os.devnull, "w") as nowhere:
                os.dup2(nowhere.fileno(), self._stream.fileno())

    def write(self, text: str) -> int:
        self._attempt(self._stream.write, text)
        return len(text)

    def flush(self) -> None:
        self._attempt(self._stream.flush)


@contextmanager
def guarded_output() -> Iterator[None]:
    """A reader that has gone, such as `head`, is no error. Lost output is."""
    streams = sys.stdout, sys.stderr
    for stream in streams:
        if hasattr(stream, "reconfigure"):  # a legacy code page lacks η and m̄
            stream.reconfigure(errors="replace")
    out, errors = (_Output(stream or open(os.devnull, "w")) for stream in streams)  # noqa: SIM115
    sys.stdout, sys.stderr = out, errors
    try:
        yield
    finally:
        out.flush()
        lost = out.failure is not None and out.failure.errno not in (errno.EPIPE, errno.EINVAL)
        if lost and out.failure:
            complain(
                InputError(
                    f"cannot write to stdout: {out.failure.strerror}",
                    remedy="Files that were asked for are not affected.",
                )
            )
        errors.flush()
        sys.stdout, sys.stderr = streams
        if lost:
            sys.exit(2)

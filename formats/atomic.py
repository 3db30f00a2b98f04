"""Writing files that appear whole or not at all."""

import glob
import os
import shutil
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import IO, Any

from dba_cli.formats.errors import InputError


def _temporary(path: Path) -> Path:
    return path.with_name(f".{path.name[:100]}.{os.getpid()}.part")


def _held(file: IO[Any]) -> bool:
    """Lock a file for as long as it is open. False if another process holds it."""
    try:
        import fcntl

        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        return False
    except (ImportError, OSError):  # Windows does not let an open file be removed anyway
        pass
    return True


def _remove_leftovers(path: Path) -> None:
    """Remove what a killed process left of this file. A writer on another host is known by its lock."""
    with suppress(OSError):
        for part in path.parent.glob(f".{glob.escape(path.name[:100])}.*.part"):
            import psutil

            writer = part.name.split(".")[-2]
            if writer.isdigit() and not psutil.pid_exists(int(writer)):
                with open(part, "ab") as file:
                    abandoned = _held(file)
                if abandoned:
                    part.unlink()


def _write_error(path: Path, error: OSError) -> InputError:
    return InputError(
        f"cannot write the file: {error.strerror or error}",
        path,
        remedy="Free some space or choose another path. An earlier file of this name is unchanged.",
    )


def _is_stream(path: Path) -> bool:
    """Devices and pipes must be written to, never replaced."""
    return os.path.exists(path) and not os.path.isfile(path) and not os.path.isdir(path)


def check_writable(path: Path) -> None:
    """Fail now, rather than after a long solve, if `atomic_write` would."""
    if os.path.isdir(path):
        raise InputError("this is a folder", path, remedy="Give a file name.")
    if _is_stream(path):
        return
    if os.path.exists(path) and not os.access(path, os.W_OK):
        raise InputError("this file is write-protected", path, remedy="Choose another name.")
    probe = _temporary(path.resolve())
    try:
        probe.write_bytes(b"\n")
    except OSError as error:
        raise _write_error(path, error) from None
    finally:
        with suppress(OSError):
            probe.unlink()


@contextmanager
def _draft(path: Path, binary: bool) -> Iterator[IO[Any]]:
    """Open the temporary file that will replace `path`, or a device itself."""
    stream = _is_stream(path)
    temporary = path if stream else _temporary(path.resolve())
    text: dict[str, Any] = {} if binary else {"encoding": "utf-8", "newline": ""}
    try:
        with open(temporary, "wb" if binary else "w", **text) as file:
            if not stream:
                _held(file)
                _remove_leftovers(path.resolve())
            if os.path.isfile(
                path
            ):  # The mode comes before the content, so that a private file is never open.
                with suppress(OSError, AttributeError):
                    os.chown(temporary, -1, os.stat(path).st_gid)
                with suppress(OSError):  # Some file systems have no modes.
                    shutil.copymode(path, temporary)
            yield file
    finally:
        if not stream:
            with suppress(OSError):
                temporary.unlink()


@contextmanager
def atomic_writes(paths: Sequence[Path], binary: bool = False) -> Iterator[list[IO[Any]]]:
    """Open files that take the places of `paths` only once all of them are complete and on disk."""
    try:
        with ExitStack() as stack:
            files = [stack.enter_context(_draft(path, binary)) for path in paths]
            yield files
            drafts = [(file, path) for file, path in zip(files, paths) if not _is_stream(path)]
            for file, _ in drafts:
                file.flush()
                os.fsync(file.fileno())
            for file, path in drafts:
                file.close()
                os.replace(file.name, path.resolve())
    except OSError as error:
        raise _write_error(paths[-1], error) from None


@contextmanager
def atomic_write(path: Path, binary: bool = False) -> Iterator[IO[Any]]:
    with atomic_writes([path], binary) as (file,):
        yield file

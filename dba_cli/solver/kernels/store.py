"""Where machine code is kept: in the package, if it came from a wheel, and otherwise in the user's cache."""

import hashlib
import os
import re
import time
from contextlib import suppress
from functools import cache
from pathlib import Path

import llvmlite.binding as llvm

from dba_cli.formats.atomic import atomic_write
from dba_cli.formats.errors import InputError
from dba_cli.solver.kernels import processor
from dba_cli.solver.kernels.table import Unit

SHIPPED = Path(__file__).with_name("machine_code")
DAY = 86_400  # seconds
UNUSED_DAYS = 30  # after which an entry leaves the cache
VERSIONS = 3  # of a unit that stay, so that a few checkouts can share the cache
_IMPORT = re.compile(rb"^from dba_cli\.solver\.kernels(?:\.| import )(\w+)", re.MULTILINE)
_ENTRY = re.compile(r"(?P<unit>[\w.-]+)-[0-9a-f]{24}\.o")


def cache_folder() -> Path:
    if chosen := os.environ.get("DBA_CACHE"):
        return Path(chosen)
    from platformdirs import user_cache_path

    return user_cache_path("dba", appauthor=False)


@cache
def _sources(module: str) -> dict[str, bytes]:
    """The text of a module of kernels, and of those that it imports."""
    found = {module: Path(__file__).with_name(f"{module}.py").read_bytes()}
    for name in _IMPORT.findall(found[module]):
        found |= _sources(name.decode())
    return found


def _cached(unit: Unit, kind: str) -> Path:
    sources = dict(_sources("entry"))
    for name, _ in unit.kernels:
        sources |= _sources(name.split(".")[0])
    text = b"".join(sources.values()) + repr((unit.signatures(), llvm.get_process_triple())).encode()
    return cache_folder() / f"{unit.name}.{kind}-{hashlib.sha256(text).hexdigest()[:24]}.o"


def shipped_name(unit: Unit, kind: str) -> str:
    return f"{unit.name}.{kind}.o"


def sealed(code: bytes) -> bytes:
    """The code behind its checksum, so that a damaged file is never run."""
    return hashlib.sha256(code).digest() + code


def _read(path: Path) -> bytes | None:
    with suppress(OSError):
        stored = path.read_bytes()
        if sealed(stored[32:]) == stored:
            return stored[32:]
    return None


def from_cache(unit: Unit, kind: str) -> bytes | None:
    code = _read(path := _cached(unit, kind))
    with suppress(OSError):
        if time.time() - path.stat().st_mtime > DAY:
            path.touch()  # an entry's age is that of its last use
    return code


def find(unit: Unit) -> bytes | None:
    """The best code there is for this processor."""
    for kind in processor.runnable():
        if code := _read(SHIPPED / shipped_name(unit, kind)):
            return code
    return from_cache(unit, processor.runnable()[0])


def keep(unit: Unit, kind: str, code: bytes) -> None:
    """Put code into the cache, if that can be written, and remove old entries."""
    path = _cached(unit, kind)
    with suppress(OSError, InputError):
        path.parent.mkdir(parents=True, exist_ok=True)
        with atomic_write(path, binary=True) as file:
            file.write(sealed(code))
        seen: dict[str, int] = {}
        for other in sorted(path.parent.glob("*.o"), key=lambda entry: -entry.stat().st_mtime):
            if match := _ENTRY.fullmatch(other.name):
                seen[match["unit"]] = seen.get(match["unit"], 0) + 1
                if seen[match["unit"]] > VERSIONS or time.time() - other.stat().st_mtime > UNUSED_DAYS * DAY:
                    other.unlink(missing_ok=True)

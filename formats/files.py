"""Reading text as people save it."""

import bz2
import codecs
import gzip
import json
import math
import os
import re
import zlib
from pathlib import Path
from typing import IO, Any

from dba_cli.formats.errors import InputError
from dba_cli.formats.machine import gibibytes, usable_memory

COMPRESSED = (".gz", ".bz2")
MAX_EXPANDED = 1 << 30  # bytes, of a compressed file
MAX_LINE = 1_000_000  # characters
_PIECE, _KEPT_UNCOUNTED = 1 << 24, 1 << 27
ZIP_MAGIC = b"PK\x03\x04"
_DECIMAL_COMMA = re.compile(r"[+-]?[\d.]*,[\d.,]+([eEdD][+-]?\d+)?")


def _windows_letter(error: Any) -> tuple[str, int]:
    return error.object[error.start : error.start + 1].decode("cp1252", "backslashreplace"), error.start + 1


codecs.register_error("windows", _windows_letter)


def uncompressed(path: Path) -> Path:
    return path.with_suffix("") if path.suffix.lower() in COMPRESSED else path


def check_size(path: Path, size: int, compressed: bool) -> None:
    if compressed and size > MAX_EXPANDED:
        raise InputError(
            f"the file expands to more than {gibibytes(MAX_EXPANDED)}, the limit for a compressed file",
            path,
            remedy="If it really is that large, decompress it first.",
        )
    if size > usable_memory() / 2:
        raise InputError(
            f"the file holds {gibibytes(size)}, and this process may use only {gibibytes(usable_memory())}",
            path,
        )


def _expanded(file: IO[bytes], path: Path) -> bytes:
    """A large content is first counted up to the limit, without keeping anything."""
    head = file.read(_KEPT_UNCOUNTED)
    size = len(head)
    while size <= MAX_EXPANDED and (piece := file.read(_PIECE)):
        size += len(piece)
    check_size(path, size, compressed=True)
    if size == len(head):
        return head
    file.seek(0)
    return file.read()


def refuse_long_lines(text: str, path: Path, first_line: int = 1) -> None:
    start = 0
    while len(text) - start > MAX_LINE:
        if (last := text.rfind("\n", start, start + MAX_LINE + 1)) < 0:
            line = first_line + text.count("\n", 0, start)
            raise InputError(
                f"this line is longer than the limit of {MAX_LINE:,} characters",
                path,
                line,
                text[start : start + 200],
            )
        start = last + 1


def read_bytes(path: Path, limit: int = -1) -> bytes:
    """The file's content, decompressed if its first bytes say so."""
    try:
        with open(path, "rb") as file:
            magic = file.read(3)
        opener: Any = gzip.open if magic[:2] == b"\x1f\x8b" else bz2.open if magic == b"BZh" else open
        with opener(path, "rb") as file:
            if limit < 0 and os.path.isfile(path):
                if opener is not open:
                    return _expanded(file, path)
                check_size(path, os.path.getsize(path), compressed=False)
            return bytes(file.read(limit))
    except InputError:
        raise
    except (OSError, EOFError, ValueError, zlib.error) as error:
        raise InputError(f"cannot read the file: {getattr(error, 'strerror', None) or error}", path) from None


def read_text(path: Path, legacy: bool = True) -> str:
    """Read Unicode text, with every line ending as a line feed. `legacy` admits the letters of Windows-1252."""
    data = read_bytes(path)
    try:
        text = data.decode(json.detect_encoding(data), "windows" if legacy else "strict")
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise InputError(
            f"the text is not valid {error.encoding}", path, line, remedy="Save it as UTF-8."
        ) from None
    text = (text.replace("\r\n", "\n").replace("\r", "\n") if "\r" in text else text).rstrip("\x1a")
    if "\0" in text:
        line = text.count("\n", 0, text.index("\0")) + 1
        raise InputError("this is not a text file: it holds a NUL byte", path, line)
    return text


def parse_number(token: str, infinite: bool = False) -> float:
    """A number in C or Fortran spelling. Raises ValueError with the cause."""
    try:
        value = float(token)
    except ValueError:
        try:
            value = float(token.replace("D", "e").replace("d", "e"))
        except ValueError:
            if not token:
                raise ValueError("a number is missing") from None
            if _DECIMAL_COMMA.fullmatch(token):
                raise ValueError(f"{token!r} has a comma; write numbers with a decimal point only") from None
            raise ValueError(f"{token!r} is not a number") from None
    if "_" in token or math.isnan(value):
        raise ValueError(f"{token!r} is not a number")
    if not infinite and math.isinf(value):
        raise ValueError(f"{token!r} is not finite")
    return value

"""The container of native problems and binary solutions: a zip of .npy arrays with a JSON header. No pickle."""

import json
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from tokenize import TokenError
from typing import Any

import numpy as np

from dba_cli.formats.atomic import atomic_write
from dba_cli.formats.errors import InputError
from dba_cli.formats.files import check_size

_DAMAGE = (
    zipfile.BadZipFile,
    zlib.error,
    OSError,
    EOFError,
    ValueError,
    RuntimeError,
    MemoryError,
    TokenError,
    SyntaxError,
)


def write_archive(path: Path, header: dict[str, Any], arrays: dict[str, np.ndarray]) -> None:
    with atomic_write(path, binary=True) as file, zipfile.ZipFile(file, "w") as archive:
        archive.writestr(zipfile.ZipInfo("header.json"), json.dumps(header, indent=1, allow_nan=False))
        for name, array in arrays.items():
            with archive.open(zipfile.ZipInfo(f"{name}.npy"), "w", force_zip64=True) as member:
                np.lib.format.write_array(member, np.asarray(array), allow_pickle=False)


def check_format(header: Any, kind: str, newest: int, path: Path) -> None:
    found = header.get("format") if isinstance(header, dict) else None
    if found != kind:
        raise InputError(f"this is not a {kind} file" + (f" but a {found} file" if found else ""), path)
    version = header.get("version")
    if version not in range(1, newest + 1):
        raise InputError(
            f"its format version is {version!r}; this dba reads up to {newest}", path, remedy="Upgrade dba."
        )


@contextmanager
def blaming(path: Path, place: str) -> Iterator[None]:
    """Turn a missing or ill-typed part of a stored file into one message."""
    try:
        yield
    except InputError as error:
        if error.path is not None:
            raise
        raise InputError(f"{place}: {error.cause}", path, error.line, remedy=error.remedy) from None
    except KeyError as error:
        raise InputError(f"{place}: {error} is missing", path, remedy="Write the file again.") from None
    except (TypeError, ValueError, AttributeError, IndexError, OverflowError, MemoryError) as error:
        raise InputError(f"{place} is malformed: {error}", path, remedy="Write the file again.") from None


def read_archive(path: Path, kind: str, newest: int) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    place, arrays = "the zip directory", {}
    try:
        with zipfile.ZipFile(path) as archive:
            members = archive.infolist()
            check_size(
                path,
                sum(member.file_size for member in members),
                any(member.compress_type for member in members),
            )
            place = "header.json"
            header = json.loads(archive.read(place)) if place in archive.namelist() else None
            check_format(header, kind, newest, path)
            for place in archive.namelist():
                if place.endswith(".npy"):
                    with archive.open(place) as member:
                        arrays[place[:-4]] = np.lib.format.read_array(member, allow_pickle=False)
                        if member.read(1) or arrays[place[:-4]].dtype.kind not in "if":
                            raise ValueError("it is not a plain array of numbers")
    except InputError:
        raise
    except _DAMAGE as error:
        raise InputError(
            f"{place} is damaged: {error}", path, remedy="The file may be cut short; write it again."
        ) from None
    assert header is not None
    return header, arrays

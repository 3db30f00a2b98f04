"""Copying the catalogue's files into the data folder, each checked before it takes its place."""

import email.utils
import hashlib
import http.client
import time
import urllib.error
import urllib.parse
import urllib.request
from pathlib import Path

from dba_cli.catalogue import Instance, RemoteFile, data_folder
from dba_cli.formats.atomic import atomic_write
from dba_cli.formats.errors import InputError

ATTEMPTS = 4
FIRST_PAUSE = 0.5  # seconds, doubled after each failure
LONGEST_PAUSE = 120.0  # that a server may ask for
TIMEOUT = 30
SIZE_LIMIT = 64 << 20


def address(file: RemoteFile, origin: str | None) -> str:
    if origin is None and not file.repository:
        raise InputError(f"{file.name} has no public address", remedy="Give a copy with --from FOLDER|URL.")
    if origin is None:
        return f"https://raw.githubusercontent.com/{file.repository}/{file.commit}/{urllib.parse.quote(file.path)}"
    if "://" in origin:
        return f"{origin.rstrip('/')}/{urllib.parse.quote(file.name)}"
    return str(Path(origin, file.name))


def _intact(file: RemoteFile, content: bytes) -> bool:
    return hashlib.sha256(content).hexdigest() == file.sha256


def _retry_after(error: urllib.error.HTTPError) -> float:
    """The seconds that the server asks for, as a number or as a date."""
    asked = (error.headers.get("Retry-After") or "").strip()
    if asked.isdecimal():
        return float(asked)
    date = email.utils.parsedate_tz(asked)
    return email.utils.mktime_tz(date) - time.time() if date else 0.0


def _content(file: RemoteFile, where: str) -> bytes:
    remote, pause = "://" in where, 0.0
    for attempt in range(ATTEMPTS if remote else 1):
        time.sleep(pause)
        pause = FIRST_PAUSE * 2**attempt
        try:
            with urllib.request.urlopen(where, timeout=TIMEOUT) if remote else open(where, "rb") as stream:
                content = bytes(stream.read(SIZE_LIMIT))
            if _intact(file, content):
                return content
            cause = "its checksum is not the catalogue's"
        except urllib.error.HTTPError as error:
            cause, asked = str(error), _retry_after(error)
            if asked > LONGEST_PAUSE:
                cause += f"; the server asks to wait {asked:.0f} s"
                break
            if error.code < 500 and error.code not in (408, 429) and not asked:
                break
            pause = max(pause, asked)
        except (OSError, ValueError, http.client.HTTPException) as error:
            cause = str(getattr(error, "strerror", None) or error)
    raise InputError(
        f"cannot fetch {file.name}: {cause}",
        where,
        remedy="The files fetched so far are kept. Try again for the rest, or give a copy with --from FOLDER|URL.",
    )


def _store(path: Path, content: bytes) -> None:
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(
            f"cannot make the folder: {error.strerror}", path.parent, remedy="Set DBA_DATA."
        ) from None
    with atomic_write(path, binary=True) as file:
        file.write(content)


def fetch(instance: Instance, origin: str | None) -> int:
    """Returns how many files were missing or damaged."""
    fetched = 0
    for file in instance.files:
        path = data_folder() / file.name
        if not (path.is_file() and _intact(file, path.read_bytes())):
            _store(path, _content(file, address(file, origin)))
            fetched += 1
    if instance.is_smps and not instance.path.is_file():
        _store(instance.path, "".join(f"{Path(file.name).name}\n" for file in instance.files).encode())
    return fetched

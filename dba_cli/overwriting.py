"""The rule for the outputs of all commands: none replaces a file that the run reads, or a model file."""

import json
import os
import re
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from pathlib import Path
from zipfile import BadZipFile, ZipFile

from dba_cli.formats.atomic import check_writable
from dba_cli.formats.errors import InputError
from dba_cli.formats.files import read_bytes, uncompressed
from dba_cli.formats.smps import locate

HEAD = 1 << 16  # bytes by which a model is recognised
_OTHER_ENDINGS = (".dat-s", ".cbf", ".qps")
_PARTS_OF_A_FOLDER = re.compile(r".*_nonants\.json|structure\.txt")
# After any comments come the first words of MPS, LP, CBF, time and stoch files, or the sizes of UflLib and SDPA files.
_MODEL = re.compile(
    r"(?:\s|[*#\\\"].*)*+(?:(?:NAME|ROWS|OBJSENSE|VER|TIME|STOCH|(?:min|max)(?:imi[sz]e|imum)?)\s|FILE\s*:|\d+\s+[\d=])",
    re.IGNORECASE,
)


def _is_scenario_table(text: str) -> bool:
    """A sweep's table may have such a heading too, but then beside a status."""
    headings = {cell.strip(' "\r') for cell in re.split(r"[,;\t]", text.partition("\n")[0].lower())}
    return bool(headings & {"scenario", "probability"}) and "status" not in headings


def _is_users_workbook(path: Path) -> bool:
    """It may hold scenarios. A report names dba as its creator."""
    with suppress(OSError, BadZipFile), ZipFile(path) as archive:
        names = archive.namelist()
        own = "docProps/core.xml" in names and b">dba</dc:creator>" in archive.read("docProps/core.xml")
        return not own and any(name.startswith("xl/") or name == "content.xml" for name in names)
    return False


def stored_problem_name(path: Path) -> str | None:
    """Read the name in a native file. Any other file has none."""
    with suppress(OSError, BadZipFile, KeyError, ValueError, TypeError), ZipFile(path) as archive:
        header = json.loads(archive.read("header.json"))
        return str(header["name"]) if header["format"] == "dba-problem" else None
    return None


def _is_model(path: Path) -> bool:
    try:
        text = read_bytes(path, HEAD).replace(b"\0", b"").decode("ascii", "ignore")
    except InputError:
        text = ""
    if text.startswith(("PK", "{", "kind,", "iteration,")):  # A solution or a trace may have any ending.
        return bool(
            stored_problem_name(path) or _is_users_workbook(path) or _PARTS_OF_A_FOLDER.fullmatch(path.name)
        )
    named = locate.role(path) or uncompressed(path).suffix.lower() in _OTHER_ENDINGS
    return bool(
        named or _PARTS_OF_A_FOLDER.fullmatch(path.name) or _MODEL.match(text) or _is_scenario_table(text)
    )


def _identity(path: Path) -> object:
    """Links, and file systems that ignore case, give one file several names."""
    try:
        return os.stat(path)[1:3]
    except OSError:
        return os.path.realpath(path)


def check_outputs(
    paths: Sequence[Path],
    inputs: Iterable[Path] = (),
    probe: bool = True,
    is_own: Callable[[Path], bool] = lambda path: False,
) -> None:
    """Refuse a bad output before any work. A command that writes models says by `is_own` which it wrote earlier."""
    read, written = set(map(_identity, inputs)), set[object]()
    for path in paths:
        if os.path.exists(path) and not (os.path.isfile(path) or os.path.isdir(path)):
            continue  # A device or a pipe is written to, and never replaced.
        if (identity := _identity(path)) in read or identity in written:
            raise InputError(
                "this file is an input, or is named for two outputs", path, remedy="Choose another name."
            )
        if os.path.isfile(path) and os.path.getsize(path) and _is_model(path) and not is_own(path):
            raise InputError(
                "this output would replace a model file",
                path,
                remedy="Choose another name, or delete the file first.",
            )
        written.add(identity)
        if probe:
            check_writable(path)

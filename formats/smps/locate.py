"""From what the user typed to the core, time and stoch files."""

import os
import re
from collections.abc import Sequence
from itertools import pairwise
from pathlib import Path

from dba_cli.formats.errors import InputError
from dba_cli.formats.files import COMPRESSED, read_text, uncompressed
from dba_cli.formats.smps.lines import Source

EXTENSIONS = {
    "core": (".cor", ".core", ".mps", ".lp"),
    "time": (".tim", ".time"),
    "stoch": (".sto", ".stoch", ".sce"),
}
_ROLES = {extension: role for role, extensions in EXTENSIONS.items() for extension in extensions}
_ROLES[".smps"] = "index"
_ALL_THREE = "Name all three files, or list them in an .smps index."
_LONE = """A model alone does not say what is uncertain. Give one of:
    dba solve {0} --first-stage 'build_*' --scenarios data.csv    a table with a row for each scenario
    dba solve FOLDER --first-stage 'build_*'    a model file for each scenario
    dba solve {0} model.tim model.sto    SMPS time and stoch files"""


def role(path: Path) -> str | None:
    """core, time, stoch or index, by the extension."""
    return _ROLES.get(uncompressed(path).suffix.lower())


def _is_named_core(path: Path) -> bool:
    return uncompressed(path).suffix.lower() in (".cor", ".core")


def stem(path: Path) -> str:
    return uncompressed(path).stem if role(path) else path.name


def _beside(folder: Path, name: str | None) -> dict[str, list[Path]]:
    """The folder's SMPS files by role, all of them or those with one stem."""
    found: dict[str, list[Path]] = {}
    for path in sorted(folder.iterdir()) if os.path.isdir(folder) and os.access(folder, os.R_OK) else []:
        if (kind := role(path)) and name in (None, stem(path)) and path.is_file():
            found.setdefault(kind, []).append(path)
    # A file and its compressed copy are one file.
    return {
        kind: [path for path in paths if path == uncompressed(path) or uncompressed(path) not in paths]
        for kind, paths in found.items()
    }


def is_stem(path: Path) -> bool:
    return bool(_beside(path.parent, path.name))


def is_lone_model(path: Path) -> bool:
    """Say whether it is an MPS or LP file that no time file, stoch file or index goes with."""
    if role(path) != "core" or _is_named_core(path):
        return False
    beside = _beside(path.parent, stem(path))
    listed = (_listed_quietly(index).get("core") for index in _beside(path.parent, None).get("index", []))
    return "time" not in beside and "stoch" not in beside and path not in listed


def refuse_a_lone_model(paths: Sequence[Path]) -> None:
    """For a model that does not fit the time file beside it: that may belong to another core."""
    path, cores = paths[0], _beside(paths[0].parent, stem(paths[0])).get("core", [])
    others = [core for core in cores if _is_named_core(core)]
    if len(paths) == 1 and others and path in cores and not _is_named_core(path):
        raise InputError(
            f"the time file beside it does not fit, and may belong to {others[0].name}",
            path,
            remedy=_LONE.format(path.name),
        )


def sources(paths: Sequence[Path]) -> list[Source]:
    """The core, time and stoch texts."""
    if len(paths) == 1 and os.path.isdir(paths[0]) and not is_stem(paths[0]):
        return _complete({}, paths[0], None, paths[0])
    if len(paths) == 1 and role(paths[0]) is None:
        path = paths[0]
        beside = _beside(path.parent, path.name)
        if "index" in beside:
            return _from_index(beside["index"][0])
        return _complete({}, path.parent, path.name, path)
    if len(paths) == 1 and role(paths[0]) == "index":
        return _from_index(paths[0])
    given: dict[str, Path] = {}
    for path, position in zip(paths, [*EXTENSIONS, *[""] * len(paths)]):
        kind = role(path) or (position if len(paths) == 3 else "")
        if kind not in EXTENSIONS or kind in given:
            raise InputError("expected one core, one time and one stoch file", path, remedy=_ALL_THREE)
        if not os.path.exists(path):
            raise InputError("no such file", path)
        given[kind] = path
    return _complete(given, paths[0].parent, stem(paths[0]), paths[0])


def _complete(given: dict[str, Path], folder: Path, name: str | None, asked: Path) -> list[Source]:
    """Find each missing file by its stem; failing that, through the one index that lists the given files."""
    beside = _beside(folder, name)
    files = dict(given)
    for kind, extensions in EXTENSIONS.items():
        if kind in files:
            continue
        candidates = beside.get(kind, [])
        if len(candidates) > 1:  # an .mps beside a .cor is likely an export
            candidates = (
                list(filter(_is_named_core, candidates))
                or [path for path in candidates if uncompressed(path).suffix.lower() == ".mps"]
                or candidates
            )
        if not candidates and given:
            listed = (_listed_quietly(index) for index in _beside(folder, None).get("index", []))
            candidates = sorted({entry[kind] for entry in listed if given.items() <= entry.items()})
        if len(candidates) != 1:
            names = ", ".join(path.name for path in candidates[:4])
            cause = (
                f"several {kind} files fit ({names})"
                if names
                else f"no {kind} file ({', '.join(extensions)})"
            )
            lone = (
                not names and "time" not in beside and "stoch" not in beside and "core" in (given or beside)
            )
            raise InputError(
                f"{cause} beside it", asked, remedy=_LONE.format(asked.name) if lone else _ALL_THREE
            )
        files[kind] = candidates[0]
    return [Source(files[kind], read_text(files[kind])) for kind in EXTENSIONS]


def _listed(index: Path, text: str) -> dict[str, Path]:
    files: dict[str, Path] = {}
    for number, line in enumerate(text.split("\n"), 1):
        if not line.strip() or line.lstrip().startswith("*"):
            continue
        whole = index.parent / line.strip()
        path = whole if role(whole) else index.parent / line.split()[0]
        kind = role(path)
        if line[0].isspace() and kind is None:
            continue
        if kind is None or kind == "index" or kind in files:
            raise InputError(
                "this line names no core, time or stoch file, or a second one",
                index,
                number,
                line,
                "List one .cor, one .tim and one .sto file.",
            )
        existing = [c for c in (path, *(Path(f"{path}{end}") for end in COMPRESSED)) if os.path.isfile(c)]
        if not existing:
            raise InputError(f"no such file: {path}", index, number, line, "Names are relative to the index.")
        files[kind] = existing[0]
    if files and len(files) < 3:
        missing = next(kind for kind in EXTENSIONS if kind not in files)
        raise InputError(f"the index lists no {missing} file", index, number, remedy="Add its name.")
    return files


def _listed_quietly(index: Path) -> dict[str, Path]:
    try:
        return _listed(index, read_text(index))
    except InputError:
        return {}


def _from_index(index: Path) -> list[Source]:
    text = read_text(index)
    if not re.search(r"^[ \t]*ROWS\s*$", text, re.MULTILINE | re.IGNORECASE):
        return _complete(_listed(index, text), index.parent, stem(index), index)
    ends = [match.end() for match in re.finditer(r"^[ \t]*ENDATA.*\n?", text, re.MULTILINE | re.IGNORECASE)]
    if len(ends) < 2:
        raise InputError("three files in one need an ENDATA after each", index, 1, remedy=_ALL_THREE)
    cuts = [0, ends[0], ends[1], len(text)]
    return [Source(index, text[a:b], 1 + text.count("\n", 0, a)) for a, b in pairwise(cuts)]


def files_of(path: Path) -> list[Path]:
    """Those that an instance of this name may be read from."""
    folder, name = (path, None) if os.path.isdir(path) and not is_stem(path) else (path.parent, stem(path))
    beside = _beside(folder, name)
    if is_lone_model(path):
        return []
    if "core" in beside and any(
        map(_is_named_core, beside["core"])
    ):  # An .mps beside it is likely an export.
        beside["core"] = list(filter(_is_named_core, beside["core"]))
    files = [file for found in beside.values() for file in found]
    for index in _beside(folder, None).get("index", []):
        listed = list(_listed_quietly(index).values())
        files += listed if index in files or path in listed else []
    return files

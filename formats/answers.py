"""Reads a saved answer of either kind."""

from pathlib import Path

from dba_cli.formats.archive import blaming, check_format, read_archive
from dba_cli.formats.errors import InputError
from dba_cli.formats.files import ZIP_MAGIC, read_bytes
from dba_cli.formats.flat.saved import FlatSolution, parse_flat_solution
from dba_cli.formats.solution import FLAT_VERSION, FORMAT, TREE_VERSION, Solution, parse_solution, read_json


def read_solution(path: Path) -> Solution | FlatSolution:
    if read_bytes(path, 4) == ZIP_MAGIC:
        header, arrays = read_archive(path, FORMAT, TREE_VERSION)
    elif path.suffix.lower() == ".csv":
        raise InputError(
            "a CSV solution leaves out the multipliers", path, remedy="Save it as .json or .npz."
        )
    else:
        header = arrays = read_json(path)
        check_format(header, FORMAT, TREE_VERSION, path)
    with blaming(path, "the solution"):
        return (parse_flat_solution if header["version"] == FLAT_VERSION else parse_solution)(header, arrays)

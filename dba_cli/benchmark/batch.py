"""One row of a batch, and the record that lets a batch resume."""

import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from dba_cli import catalogue
from dba_cli.benchmark.process import run_python
from dba_cli.formats.atomic import atomic_write
from dba_cli.formats.errors import InputError
from dba_cli.formats.integrality import RELAXED
from dba_cli.formats.results import BATCH, Row, read_results, route_note, to_json
from dba_cli.formats.smps.locate import stem
from dba_cli.instances import input_files
from dba_cli.read_options import ReadOptions, as_flags
from dba_cli.solver.settings import Settings

KILL_AFTER = 120.0  # seconds past the time limit, for reading and for a solve that does not stop
FINISHING = (
    "interior-point",
    "benders-sample",
    "benders",
    "lp-relaxation",
    "branch-and-cut",
    "extensive-form",
    "highs",
)


def solving_seconds(answer: dict[str, Any]) -> float:
    return float(answer["seconds"]["setup"] + answer["seconds"]["solve"])


def how_solved(answer: dict[str, Any]) -> Row:
    """The cells that batch and bench both take from the JSON of a solve."""
    phases = [(phase["name"], phase["iterations"]) for phase in answer["phases"]]
    finishing = [(name, count) for name, count in phases if name in FINISHING]
    cells = {
        "sweeps": sum(count for name, count in phases if name in ("admm", "alm", "pha")),
        "finishing": sum(count for _, count in finishing),
        "finish": finishing[-1][0] if finishing else "",
    }
    if found := answer["integer"]:
        cells["bound"] = found["bound"]
    elif found := answer["facilities"]:
        cells |= {
            "order": found["order"],
            "integer_optimum": found["known"],
            "relaxation_gap": found["known_gap"],
        }
    return cells


def relative_error(value: float | None, reference: float | None) -> float | None:
    return None if value is None or reference is None else abs(value - reference) / (1 + abs(reference))


@dataclass(frozen=True)
class Task:
    source: str
    reading: ReadOptions
    settings: Settings

    def _changed(self) -> dict[str, Any]:
        defaults = Settings().options()
        return self.reading.changed() | {k: v for k, v in self.settings.options().items() if v != defaults[k]}

    @property
    def options(self) -> str:
        """Find what decides the answer, apart from the method."""
        resources = ("method", "threads", "time_limit")
        return " ".join(
            f"{name}={','.join(value) if isinstance(value, tuple) else value}"
            for name, value in self._changed().items()
            if name not in resources
        )

    @property
    def key(self) -> tuple[str, str, str]:
        return self.source, self.settings.method, self.options

    def inputs(self) -> list[Path]:
        return input_files([self.source], self.reading)

    def command(self) -> list[str]:
        return ["-m", "dba_cli", "solve", "--json", *as_flags(self._changed(), "="), "--", self.source]

    def blank_row(self, columns: dict[str, type]) -> Row:
        known = catalogue.reference(self.source, self.reading)
        row = {key: "" if kind is str else None for key, kind in columns.items()}
        return row | {
            "instance": stem(Path(self.source)),
            "source": self.source,
            "options": self.options,
            "reference": known and known.value,
        }

    def run(self, gib: float | None) -> Row:
        limit = self.settings.time_limit
        outcome = run_python(self.command(), limit and 2 * limit + KILL_AFTER, gib)
        row: Row = self.blank_row(BATCH) | {"method": self.settings.method}
        answer = outcome.answer
        if answer is None:
            return row | dict(zip(("status", "note"), outcome.failure()))
        row |= answer["sizes"] | {
            key: answer[key] for key in ("strategy", "iterations", "objective", "eta", "gap", "status")
        }
        notes = ["relaxation of an integer problem"] if answer["relaxed_integers"] else []
        notes += filter(None, [route_note(how_solved(answer))])
        notes += (
            ["includes the exact check"]
            if any(phase["name"] == "exact" for phase in answer["phases"])
            else []
        )
        if answer["integer"] or any(phase["name"] == "highs" for phase in answer["phases"]):
            notes += [f"{name} solved {work}" for name, work in answer["other_solvers"].items()]
        notes += [f"warning: {text}" for text in answer["warnings"] if RELAXED not in text]
        return (
            row
            | how_solved(answer)
            | {
                "N": answer["scenarios"],
                "time": solving_seconds(answer),
                "error": relative_error(answer["objective"], row["reference"]),
                "note": "; ".join(notes),
            }
        )


class Journal:
    """The finished rows. They are read back from the CSV or JSON output, or else from a file beside the table."""

    def __init__(self, files: dict[str, Path], resume: bool) -> None:
        readable = [files[kind] for kind in ("csv", "json") if kind in files]
        self.own = Path(f"{next(iter(files.values()))}.rows.json") if files and not readable else None
        saved = [path for path in [*readable, self.own] if resume and path and os.path.isfile(path)]
        self.rows: list[Row] = []
        if saved:
            self.rows = read_results(saved[0])
            if any("method" not in row for row in self.rows):
                raise InputError("these are the results of bench, not of batch", saved[0])
        # A row that was stopped from outside has no result yet.
        self.rows = [row for row in self.rows if row["status"] != "interrupted"]

    def has(self, task: Task) -> bool:
        return any((row["source"], row["method"], row["options"]) == task.key for row in self.rows)

    def add(self, row: Row) -> None:
        self.rows.append(row)
        if self.own:
            with atomic_write(self.own) as file:
                file.write(to_json(self.rows))

"""The saved answer of a flat model: version 2 of the solution format, which holds everything by the model's names."""

import csv
import json
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any

import numpy as np

from dba_cli.formats.archive import write_archive
from dba_cli.formats.atomic import atomic_write
from dba_cli.formats.flat.origin import FlatOrigin
from dba_cli.formats.flat.program import FlatModel, Values
from dba_cli.formats.solution import FLAT_VERSION, FORMAT, named_numbers, stored_facts, write_summary
from dba_cli.formats.tabular import guard
from dba_cli.formats.varying import Floats, Ints


@dataclass(frozen=True)
class FlatSolution:
    """Multipliers are changes of the user's objective, whichever its sense."""

    facts: dict[str, Any]
    first_stage: dict[str, float]
    column_names: list[str]
    row_names: list[str]
    values: Floats
    reduced_costs: Floats
    duals: Floats
    cone_duals: Floats  # of the rows without names
    block_of_column: Ints | None = None  # for the CSV only

    @staticmethod
    def of(blocks: FlatOrigin, found: Values, facts: dict[str, Any]) -> "FlatSolution":
        model = blocks.model
        return FlatSolution(
            {"instance": model.name, "sense": model.sense, "structure": blocks.structure, **facts},
            blocks.decisions(found),
            list(model.column_names),
            list(model.row_names),
            found.x + 0.0,
            model.sense * found.z + 0.0,
            model.duals(found),
            model.sense * found.y[len(model.row_names) :] + 0.0,
            blocks.block_of_column,
        )

    def misfit(self, model: FlatModel) -> str | None:
        """Find how it differs in its names from the model, if it does."""
        for side, ours, theirs in (
            ("column", self.column_names, model.column_names),
            ("row", self.row_names, model.row_names),
        ):
            if ours != theirs and (odd := set(ours) ^ set(theirs)):
                return f"only one of them has the {side} {min(odd)!r}"
        return (
            None if len(self.cone_duals) == model.program.m - len(model.row_names) else "it has other cones"
        )

    def on(self, model: FlatModel) -> Values:
        """Its point, matched by name. What it lacks is zero."""
        x, z = (
            _by_name(own, self.column_names, model.column_names) for own in (self.values, self.reduced_costs)
        )
        y, named = np.zeros(model.program.m), len(model.row_names)
        if len(self.cone_duals) == len(y) - named:
            y[named:] = self.cone_duals
        y[:named] = _by_name(self.duals, self.row_names, model.row_names)
        if model.cone_duals is not None:  # A row for which a cone stands has its dual from that cone.
            y[:named] *= np.diff(model.cone_duals.indptr) == 0
        return Values(x, self.facts["sense"] * y, self.facts["sense"] * z)


def _by_name(values: Floats, old: list[str], new: Sequence[str]) -> Floats:
    if old == new:
        return values
    known = dict(zip(old, values.tolist()))
    return np.array([known.get(name, 0.0) for name in new])


def write_flat_solution(solution: FlatSolution, path: Path) -> None:
    """By the extension: .json, .csv, or else binary."""
    header = {
        "format": FORMAT,
        "version": FLAT_VERSION,
        **solution.facts,
        "first_stage": solution.first_stage,
    }
    sides = {
        "values": solution.column_names,
        "reduced_costs": solution.column_names,
        "duals": solution.row_names,
    }
    if path.suffix.lower() == ".csv":
        with atomic_write(path) as file:
            _write_csv(solution, file)
    elif path.suffix.lower() == ".json":
        header |= {key: dict(zip(names, getattr(solution, key).tolist())) for key, names in sides.items()}
        header["cone_duals"] = solution.cone_duals.tolist()
        with atomic_write(path) as file:
            file.write(
                "{\n"
                + ",\n".join(f" {json.dumps(key)}: {json.dumps(value)}" for key, value in header.items())
                + "\n}\n"
            )
    else:
        header |= {"columns": solution.column_names, "rows": solution.row_names}
        write_archive(path, header, {key: getattr(solution, key) for key in (*sides, "cone_duals")})


def _write_csv(solution: FlatSolution, file: IO[str]) -> None:
    out, columns = csv.writer(file), list(map(guard, solution.column_names))
    write_summary(out, solution.facts, FLAT_VERSION)
    assert solution.block_of_column is not None
    blocks = [block or "" for block in solution.block_of_column.tolist()]
    kinds = ["decision" if name in solution.first_stage else "recourse" for name in solution.column_names]
    out.writerows(sorted(zip(kinds, blocks, columns, solution.values.tolist()), key=lambda line: line[0]))
    out.writerows(
        ("dual", "", guard(name), y) for name, y in zip(solution.row_names, solution.duals.tolist())
    )
    out.writerows(("reduced_cost", *line) for line in zip(blocks, columns, solution.reduced_costs.tolist()))


def parse_flat_solution(header: dict[str, Any], arrays: dict[str, Any]) -> FlatSolution:
    """From an archive's header and arrays, or twice from the same JSON object."""
    if header is arrays:
        values, reduced, duals = (named_numbers(header[key]) for key in ("values", "reduced_costs", "duals"))
        header = header | {"columns": values, "rows": duals}
        arrays = header | {
            "values": [*values.values()],
            "reduced_costs": [reduced[name] for name in values],
            "duals": [*duals.values()],
        }
    columns, rows = (list(map(str, header[side])) for side in ("columns", "rows"))
    parts = [np.asarray(arrays[key], float) for key in ("values", "reduced_costs", "duals", "cone_duals")]
    sizes = (len(columns), len(columns), len(rows), parts[-1].size)
    if any(part.shape != (size,) or not np.isfinite(part).all() for part, size in zip(parts, sizes)):
        raise ValueError("it needs one finite number for each name")
    return FlatSolution(stored_facts(header), named_numbers(header["first_stage"]), columns, rows, *parts)  # type: ignore[arg-type]

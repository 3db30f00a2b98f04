"""A point of the DBA form that was made from a flat model, measured on that model's own matrix."""

import math
from dataclasses import replace

import numpy as np

from dba_cli.formats.flat.blocks import Blocks
from dba_cli.formats.flat.program import PSD, Program, Values
from dba_cli.formats.problem import Point, Problem, StagePoint
from dba_cli.formats.varying import Floats
from dba_cli.solver.model.cones import PsdBatch, project_soc
from dba_cli.solver.model.kkt import Residuals
from dba_cli.solver.parallel.communicator import Communicator
from dba_cli.solver.parallel.team import Team
from dba_cli.solver.result import Blame


def flat_values(problem: Problem, point: Point, comm: Communicator) -> Values:
    """The values of all rows and columns, on every rank."""
    if comm.shard.size > 1:
        groups = (zip(*comm.everyone((part.x, part.y, part.z))) for part in point[1:])
        point = [point[0], *(StagePoint(*map(np.concatenate, arrays)) for arrays in groups)]
    blocks: Blocks = problem.flat
    return blocks.back(point)


def _on_rows(program: Program, activity: Floats) -> Floats:
    """The projection onto the rows' bounds and cones."""
    nearest, cones = np.clip(activity, program.row_lower, program.row_upper), program.cones
    for kind, order in set(zip(cones.kind.tolist(), cones.order.tolist())):
        own = np.flatnonzero((cones.kind == kind) & (cones.order == order))
        rows = cones.start[own, None] + np.arange(cones.length[own[0]])
        project = PsdBatch(order, Team(1)).project if kind == PSD else project_soc
        nearest[rows] += project(activity[rows] - nearest[rows], 0.0)
    return nearest


def residuals_as_given(blocks: Blocks, values: Values, found: Residuals) -> Residuals:
    """The paper's residuals, with a slack for each inequality and cone."""
    program, (x, y, z), named = blocks.model.program, values, dict(found.named)
    activity, low, high = program.A @ x, program.row_lower, program.row_upper
    nearest = _on_rows(program, activity)
    b = np.nan_to_num(np.where(np.isfinite(low), low, high), posinf=0.0)
    has_slack = (low < high) | (program.cone_of_row >= 0)
    rows = np.array(
        [activity - nearest, b, nearest - _on_rows(program, nearest - y), nearest - b, y * has_slack]
    )
    dual = program.gradient(x) - y @ program.A - z
    columns = np.array([dual, program.c, x - np.clip(x - z, program.lower, program.upper), x, z])
    by_stage = (
        np.einsum("ki,ki,si->sk", part, part, np.array([first, ~first], float), optimize=False)
        for part, first in ((rows, blocks.block_of_row == 0), (columns, blocks.first))
    )
    for suffix, row, column in zip(("", "_bar"), *by_stage):
        outside, size, price = np.sqrt(row[2:] + column[2:])
        named[f"primal{suffix}"] = math.sqrt(row[0]) / (1 + math.sqrt(row[1]))
        named[f"dual{suffix}"] = math.sqrt(column[0]) / (1 + math.sqrt(column[1]))
        named[f"cone{suffix}"] = float(outside / (1 + size + price))
    return replace(found, named=named)


def violation_as_given(blocks: Blocks, values: Values) -> Blame:
    """The largest violation of any row or cone. The columns are within their bounds."""
    program = blocks.model.program
    missed = np.abs((activity := program.A @ values.x) - _on_rows(program, activity))
    if not missed.any():
        return Blame(None, "", 0.0)
    row = int(missed.argmax())
    return Blame(int(blocks.block_of_row[row]) or None, blocks.model.row_name(row), float(missed[row]))

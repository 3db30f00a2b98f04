"""New column factors for a sweep that is slow on many small cones.

One σ suits a cone only if its x and its z have about the sizes that they have in the others. No scaling of the data can
foresee those, so they are taken from the iterate. The linear system is then factored again.
"""

import numpy as np

from dba_cli.formats.problem import Point, Stage
from dba_cli.formats.varying import Floats, Ints
from dba_cli.solver.linsys.choice import FUSED_ORDER, is_fusable
from dba_cli.solver.model.model import Model

FIRST_CHANGE, GROWTH = 120, 2.5  # in sweeps; ever rarer changes let the method converge
FLOOR = 0.3  # of the typical x or z, is added to each size, since either is zero at a solution
MOST_CHANGE = 10.0


def may_adapt(model: Model, strategy: str) -> bool:
    """The metric may change where factoring again is cheap, and the user has not asked for a fixed metric."""
    cones = [cone for stage in model.problem.stages for cone in stage.cones]
    small = all(cone.kind != "psd" or cone.order <= FUSED_ORDER for cone in cones)
    plain = model.settings.fixed_sigma or model.scaled.patterns_differ or model.problem.first.term
    return (
        bool(cones) and small and not plain and strategy in ("shared", "smw", "whole") and is_fusable(model)
    )


def _against_typical(sizes: list[Floats]) -> list[Floats]:
    every = np.concatenate(sizes)
    clear = every[every > 1e-9 * every.max(initial=0.0)]
    return [FLOOR + own / (np.exp(np.log(clear).mean()) if len(clear) else 1.0) for own in sizes]


def _leaders(stage: Stage) -> tuple[Ints, Ints]:
    """The two columns that each column follows. Its factor changes by the geometric mean of their changes.

    That maps every cone onto itself. Entry (i, j) of a PSD matrix follows the diagonal entries i and j, so that X
    becomes D X D. The tail of a rotated cone follows its two heads. All of a second-order cone follows its head.
    """
    left, right = np.arange(stage.n), np.arange(stage.n)
    for cone in stage.cones:
        span = slice(cone.start, cone.stop)
        if cone.kind == "psd":
            rows, columns = np.triu_indices(cone.order)
            diagonal = cone.start + np.flatnonzero(rows == columns)
            left[span], right[span] = diagonal[rows], diagonal[columns]
        elif cone.kind == "rsoc":
            left[span][2:], right[span][2:] = cone.start, cone.start + 1
        else:
            left[span] = right[span] = cone.start
    return left, right


def adapted(base: Model, current: Model, point: Point) -> Model:
    """Each leading column takes the factor at which its x and z balance, and the others follow."""
    scaled = base.scaled
    stages, parts = (scaled.first, scaled.second), scaled.from_user(point)
    leaders = [_leaders(stage.data) for stage in stages]

    def sizes(name: str) -> list[Floats]:
        """The root mean square over the scenarios and over the columns that follow one leader alone."""
        squares = [stage.weight @ getattr(part, name) ** 2 for stage, part in zip(stages, parts)]
        squares[1] = base.comm.sum(squares[1]) / base.comm.total(scaled.second.weight.sum())
        means = [
            np.bincount(left, own * (left == right), len(own))
            / np.maximum(np.bincount(left, left == right, len(own)), 1)
            for (left, right), own in zip(leaders, squares)
        ]
        return _against_typical([np.sqrt(mean) for mean in means])

    columns = []
    for x, z, (left, right), first, now in zip(
        sizes("x"), sizes("z"), leaders, scaled.factors.columns, current.scaled.factors.columns
    ):
        change = np.clip(first * np.sqrt(x / z) / now, 1 / MOST_CHANGE, MOST_CHANGE)
        columns.append(now * np.sqrt(change[left] * change[right]))
    return Model(base.problem, base.settings, base.comm, base.team, scaled.factors._replace(columns=columns))

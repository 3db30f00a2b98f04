"""New column factors for a sweep that is slow on many small cones.

One σ suits a cone only if its x and its z have about the sizes that they have in the others. No scaling of the data can
foresee those, so they are taken from the iterate. The linear system is then factored again.
"""

import numpy as np

from dba_cli.formats.problem import Point
from dba_cli.formats.varying import Floats
from dba_cli.solver.linsys.choice import FUSED_ORDER, is_fusable
from dba_cli.solver.model.equilibrate import column_bundles
from dba_cli.solver.model.model import Model

FIRST_CHANGE, GROWTH = 120, 2.5  # in sweeps; ever rarer changes let the method converge
FLOOR = 0.3  # of the typical x or z, is added to each size, since either is zero at a solution
MOST_CHANGE = 10.0


def may_adapt(model: Model, strategy: str) -> bool:
    """Where factoring again is cheap, and the user has not asked for a fixed metric."""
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


def adapted(base: Model, current: Model, point: Point) -> Model:
    """Each factor goes halfway, geometrically, to the one at which its x and z balance."""
    scaled = base.scaled
    stages, parts = (scaled.first, scaled.second), scaled.from_user(point)
    bundles = [column_bundles(stage.data, []) for stage in stages]

    def sizes(name: str) -> list[Floats]:
        squares = [stage.weight @ getattr(part, name) ** 2 for stage, part in zip(stages, parts)]
        squares[1] = base.comm.sum(squares[1]) / base.comm.total(scaled.second.weight.sum())
        return _against_typical(
            [np.sqrt(np.bincount(b, own) / np.bincount(b)) for b, own in zip(bundles, squares)]
        )

    columns = []
    for x, z, bundle, first, now in zip(
        sizes("x"), sizes("z"), bundles, scaled.factors.columns, current.scaled.factors.columns
    ):
        change = np.sqrt(first * np.sqrt(x / z)[bundle] / now)
        columns.append(now * np.clip(change, 1 / MOST_CHANGE, MOST_CHANGE))
    return Model(base.problem, base.settings, base.comm, base.team, scaled.factors._replace(columns=columns))

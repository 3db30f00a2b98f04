"""The scenarios' part of the primal and dual point, piece by piece."""

from collections.abc import Callable

import numpy as np

from dba_cli.formats.problem import Point, Stage, StagePoint
from dba_cli.solver.engines.benders.block import Block, copied
from dba_cli.solver.engines.benders.master import Multipliers
from dba_cli.solver.engines.benders.oracle import Answer, Oracle, Stopped, Worker
from dba_cli.solver.engines.benders.pieces import Piece
from dba_cli.solver.model.linear import complete

Visit = Callable[[Piece, Stage, StagePoint], Answer]


def visit_pieces(
    oracle: Oracle, found: Multipliers, visit: Visit[Answer], into: list[StagePoint] | None = None
) -> list[Answer]:
    """x̄ is optimal at the plan. Without passes to weight, so is ȳ."""
    plan, blocks, rank = found.first.x[0], oracle.blocks, oracle.comm.shard.rank

    def visit_share(k: int) -> list[Answer]:
        repeats = {
            own: Worker(blocks, {g: copied(basis) for g, basis in own.bases[k].items()})
            for own, _ in found.passes
            if own.bases
        }
        answers = []
        for piece in oracle.shares[k]:
            if into is None and oracle.recourse.stopped():  # a point in memory is worth finishing
                raise Stopped
            block, loaded = blocks[piece.group], piece.load()
            (stage, data), unused = loaded, block.totals(oracle.clusters)
            own_span = slice(piece.span.start, piece.span.stop)
            values = into[piece.group].scenarios(own_span) if into else _zeros(stage.count, block)
            x, y = values.x, values.y
            oracle.recourse.workers[k].solve(
                piece, loaded, plan, unused, x, y[: stage.count * (not found.passes)]
            )
            for own, weights in found.passes:
                if own.bases:
                    repeats[own].solve(piece, loaded, own.plan, unused, y=(part := np.zeros_like(y)))
                else:
                    part = own.duals[piece.group, piece.span.start]
                for c, start, stop in zip(data.cluster, data.edges, data.edges[1:]):
                    if weights[c]:
                        y[start:stop] += weights[c] * part[start:stop]
            x *= block.column
            y *= block.row * block.objective
            y *= stage.probability[:, None]
            for cut, weight in found.rays:
                if (cut.rank, cut.group) == (rank, piece.group) and cut.scenario in piece.span:
                    y[cut.scenario - piece.span.start] += weight * cut.ray
            complete(stage, values)
            answers.append(visit(piece, stage, values))
        return answers

    if into is not None and not found.passes:  # it may be asked for by one rank alone
        return [answer for share in oracle.each_share(visit_share) for answer in share]
    return [answer for share in oracle.together(lambda: oracle.each_share(visit_share)) for answer in share]


def _zeros(count: int, block: Block) -> StagePoint:
    return StagePoint(*(np.zeros((count, size)) for size in (block.n, block.m, block.n)))


def whole_point(oracle: Oracle, found: Multipliers) -> Point:
    parts = [_zeros(len(span), block) for span, block in zip(oracle.scenarios.spans, oracle.blocks)]
    visit_pieces(oracle, found, lambda *_: None, parts)
    return [found.first, *parts]

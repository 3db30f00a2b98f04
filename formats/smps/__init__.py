"""SMPS: a stochastic program in a core, a time and a stoch file."""

from collections.abc import Callable, Sequence
from decimal import Decimal
from pathlib import Path

import numpy as np

from dba_cli.formats.errors import InputError
from dba_cli.formats.machine import physical_memory
from dba_cli.formats.problem import WHOLE, Problem, Shard
from dba_cli.formats.smps.core import Core, read_core
from dba_cli.formats.smps.distribution import Continuous, Distribution
from dba_cli.formats.smps.equality import EqualityForm
from dba_cli.formats.smps.lines import Source, parse
from dba_cli.formats.smps.locate import sources, stem
from dba_cli.formats.smps.stoch import read_stoch
from dba_cli.formats.smps.time import Periods, read_time
from dba_cli.formats.smps.tree import Subtrees, build_stage, find_subtrees

MAX_SCENARIOS = 50_000_000  # on each process
BYTES_PER_UNKNOWN = 48  # what sGS-ADMM holds for each row and column of each scenario


def format_count(count: int) -> str:
    return f"{count:,}" if count < 10**15 else f"{Decimal(count):.3e}"


class Model:
    """An SMPS instance that is read and checked, but whose scenarios are not yet expanded."""

    def __init__(
        self, name: str, core: Core, periods: Periods, distribution: Distribution, stoch: Source
    ) -> None:
        self.name, self.core, self.periods, self.distribution, self.stoch = (
            name,
            core,
            periods,
            distribution,
            stoch,
        )
        self.form = EqualityForm(core, periods, distribution)
        for (kind, row, column), line in zip(distribution.targets, distribution.lines):
            if kind == "matrix" and periods.of_column[column] > periods.of_row[row]:
                raise stoch.error(line, *self.form.not_block_angular(row, column))
        self.warnings = [*core.warnings, *periods.warnings, *distribution.warnings]
        titles = [title.split()[0] for title in (core.title, periods.title, distribution.title) if title]
        if len({title[:8].upper() for title in titles}) > 1:
            self.warnings.append(f"the three files name different problems: {', '.join(titles)}")
        if core.integers:
            self.warnings.append(
                f"{len(core.integers)} integer columns are treated as continuous: "
                "this is the LP relaxation, not the integer optimum"
            )

    @property
    def multistage(self) -> bool:
        return len(self.periods.names) > 2

    def problem(
        self, sample: int | None = None, seed: int = 0, latin: bool = False, shard: Shard = WHOLE
    ) -> Problem:
        """The DBA form of all scenarios or of a sample. Only the shard's scenarios are kept."""
        count = self._count(sample, shard)
        span = shard.span(count)
        if self.multistage:
            values, _ = self.distribution.expand(range(count))
            trees = find_subtrees(self.distribution, len(self.periods.names), self.form.quadratic is None)
        else:
            if sample is None:
                values, probability = self.distribution.expand(span)
            else:
                with np.errstate(over="ignore", invalid="ignore"):
                    values = self.distribution.sample(count, span, seed, latin)
                self._check_draws(values)
                probability = np.full(len(span), 1 / count)
            trees = [Subtrees.leaves(1, probability)]
        problem = Problem(
            build_stage(self.form, Subtrees.leaves(0, np.ones(1)), np.zeros((1, 0))),
            tuple(build_stage(self.form, tree, values) for tree in trees),
            self.name,
            self.core.sense,
            self.form.constant,
            tuple(self.warnings),
            len(self.core.integers),
            len(self.periods.names),
        )
        return problem.share(shard) if self.multistage else problem

    def _check_draws(self, values: np.ndarray) -> None:
        for factor in self.distribution.factors:
            if isinstance(factor, Continuous) and not np.isfinite(values[:, factor.targets]).all():
                line = self.distribution.lines[factor.targets[0]]
                raise self.stoch.error(line, f"a draw of {factor.label} overflows", "Check its parameters.")

    def _count(self, sample: int | None, shard: Shard) -> int:
        path, count = self.stoch.path, self.distribution.count if sample is None else sample
        remedy = "Solve a sample of it: --sample 1000 --seed 1"
        if self.multistage:
            remedy = "Give a smaller, discrete tree."
            if sample is not None:
                raise InputError(
                    "a multistage problem cannot be sampled: separate paths would let decisions see the future",
                    path,
                    remedy="Leave out --sample.",
                )
        if count is None:
            raise InputError(
                "the distribution is continuous, so it has no list of scenarios", path, remedy=remedy
            )
        if count < 1:
            raise InputError("a sample needs at least one scenario")
        unknowns = int((self.form.of_row > 0).sum() + (self.form.of_column > 0).sum())
        each = BYTES_PER_UNKNOWN * max(unknowns, 1) + 24 * len(self.distribution.targets)
        limit = min(MAX_SCENARIOS, physical_memory() // each) * (1 if self.multistage else shard.size)
        if count > limit:
            raise InputError(
                f"{format_count(count)} scenarios are too many: at most {limit:,} of this size fit in memory",
                path,
                remedy=remedy,
            )
        return count


def read_model(
    paths: Sequence[Path], normalize: bool = False, sense: Callable[[Core], int] = lambda core: core.sense
) -> Model:
    """`sense` may overrule the core: 1 minimises, and −1 maximises."""
    core_text, time_text, stoch_text = sources(paths)
    core = parse(core_text, read_core)
    core.sense = sense(core)
    periods = parse(time_text, lambda cursor: read_time(cursor, core))
    distribution = parse(stoch_text, lambda cursor: read_stoch(cursor, core, periods, normalize))
    name = stem(paths[0].resolve() if len(paths) == 1 else stoch_text.path)
    return Model(name, core, periods, distribution, stoch_text)

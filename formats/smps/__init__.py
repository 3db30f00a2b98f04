"""SMPS: a stochastic program in a core, a time and a stoch file."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from decimal import Decimal
from functools import partial
from pathlib import Path

import numpy as np

from dba_cli.formats.errors import InputError
from dba_cli.formats.integrality import with_integrality
from dba_cli.formats.lp.reader import is_lp, read_lp
from dba_cli.formats.machine import gibibytes, usable_memory
from dba_cli.formats.modelled.cells import TableCells
from dba_cli.formats.origin import DBA_FORM
from dba_cli.formats.problem import WHOLE, Problem, Shard, Stage
from dba_cli.formats.scenario_tree import ScenarioTree
from dba_cli.formats.smps.core import Core
from dba_cli.formats.smps.distribution import LISTED_STRATA, Continuous, Distribution
from dba_cli.formats.smps.equality import EqualityForm
from dba_cli.formats.smps.lines import Source, parse
from dba_cli.formats.smps.listing import Listing, listing_of
from dba_cli.formats.smps.locate import refuse_a_lone_model, sources, stem
from dba_cli.formats.smps.mps import read_mps
from dba_cli.formats.smps.plain_mps import read_plain_mps
from dba_cli.formats.smps.stoch import read_stoch
from dba_cli.formats.smps.time import Periods, read_time
from dba_cli.formats.smps.tree import Subtrees, build_stage, find_subtrees, paths_to_leaves, shape_of
from dba_cli.formats.sources import GeneratedScenarios
from dba_cli.formats.varying import Ints

MAX_SCENARIOS = 50_000_000  # on each process
MAX_STREAMED = 10**11  # a pass over more would take days
STREAMED_UNKNOWNS = 8_000_000  # in all scenarios; from here on a point is not worth its memory
HELD = 256  # scenarios that stand for a stream
SAMPLE_IT = "Solve a sample of it: --sample 1000 --seed 1"
BYTES_PER_UNKNOWN = 48  # what sGS-ADMM holds for each row and column of each scenario


def format_count(count: int) -> str:
    return f"{count:,}" if count < 10**15 else f"{Decimal(count):.3e}"


class StochasticModel:
    """An instance that is read and checked, but whose scenarios are not yet expanded."""

    def __init__(
        self,
        name: str,
        core: Core,
        periods: Periods,
        distribution: Distribution,
        stoch: Source,
        kind: str = "SMPS",
        scenario_names: tuple[str, ...] = (),
        cells: TableCells | None = None,
    ) -> None:
        self.kind, self.scenario_names, self.cells = kind, scenario_names, cells
        self.name = name
        self.core = core
        self.periods = periods
        self.distribution = distribution
        self.stoch = stoch
        self.form = EqualityForm(core, periods, distribution)
        for (kind, row, column), line in zip(distribution.targets, distribution.lines):
            if kind == "matrix" and periods.of_column[column] > periods.of_row[row]:
                raise stoch.error(line, *self.form.not_block_angular(row, column))
        self.warnings = [*core.warnings, *periods.warnings, *distribution.warnings]
        titles = [title.split()[0] for title in (core.title, periods.title, distribution.title) if title]
        if len({title[:8].upper() for title in titles}) > 1:
            self.warnings.append(f"the three files name different problems: {', '.join(titles)}")

    @property
    def multistage(self) -> bool:
        return len(self.periods.names) > 2

    def problem(
        self, sample: int | None = None, seed: int = 0, latin: bool = False, shard: Shard = WHOLE
    ) -> Problem:
        """The DBA form of all scenarios or of a sample. Only the shard's scenarios are kept."""
        count = self._count(sample)
        self._check_room(count, shard)
        if not self.multistage:
            problem = self._of((self._scenarios(shard.span(count), sample, seed, latin),))
            if sample:
                return replace(problem, sampled=True)
            return replace(
                problem,
                scenario_names=self.scenario_names,
                origin=self.cells or DBA_FORM,
                sampled=bool(self.cells),
            )
        form = self.form
        periods = len(self.periods.names)
        values, probability = self.distribution.expand(range(count))
        trees = find_subtrees(self.distribution, periods, form.quadratic is None)

        def paths() -> Problem:
            return replace(
                self._of((build_stage(form, paths_to_leaves(periods, probability), values),)), periods=2
            )

        origin = ScenarioTree(
            [shape_of(form, tree) for tree in trees], form.row_names, form.column_names, paths
        )
        problem = self._of(tuple(build_stage(form, tree, values) for tree in trees))
        return replace(problem, origin=origin, scenario_names=self.scenario_names).share(shard)

    def generated(
        self, sample: int | None, seed: int, latin: bool, shard: Shard, prefer_streaming: bool
    ) -> GeneratedScenarios | None:
        """Stream the relaxed scenarios of a two-stage LP, if they do not fit, or are many and that is preferred."""
        count = self._count(sample)
        span, fits = shard.span(count), count <= self._room() * shard.size
        many = count * self._unknowns >= STREAMED_UNKNOWNS and count >= 8 * HELD
        if (
            self.multistage
            or self.form.quadratic is not None
            or self.form.cones
            or (latin and count <= LISTED_STRATA)
            or (fits and not (prefer_streaming and many))
        ):
            return None
        if count > MAX_STREAMED:
            raise InputError(
                f"{format_count(count)} scenarios are too many: at most {MAX_STREAMED:,} can be gone through",
                self.stoch.path,
                remedy=SAMPLE_IT,
            )

        def draw(size: int) -> tuple[Ints, float]:
            if sample:
                each = -(-size // shard.size)
                return span.start + np.arange(min(each, len(span))), 1 / min(each * shard.size, count)
            numbers = self.distribution.draw(size)
            total = math.prod(factor.probability.sum() for factor in self.distribution.discrete)
            return numbers[(numbers >= span.start) & (numbers < span.stop)], total / size

        generate = partial(self._scenarios, sample=sample, seed=seed, latin=latin)
        numbers, weight = draw(HELD)
        held = self._of((replace(generate(numbers), probability=np.full(len(numbers), weight)),))
        return GeneratedScenarios(
            with_integrality(held, keep=False),
            span=span,
            generate=generate,
            draw=draw,
            hold_all=lambda: with_integrality(self.problem(sample, seed, latin, shard), keep=False),
            has_room=fits,
        )

    def _scenarios(self, which: range | Ints, sample: int | None, seed: int, latin: bool) -> Stage:
        if sample is None:
            values, probability = self.distribution.expand(which)
        else:
            runs = [which] if isinstance(which, range) else _runs(which)
            with np.errstate(over="ignore", invalid="ignore"):
                parts = [self.distribution.sample(sample, run, seed, latin) for run in runs]
            values = parts[0] if len(parts) == 1 else np.vstack(parts)
            probability = np.full(len(which), 1 / sample)
            self._check_draws(values)
        return build_stage(self.form, Subtrees.leaves(1, probability), values)

    def _of(self, groups: tuple[Stage, ...]) -> Problem:
        return Problem(
            build_stage(self.form, Subtrees.leaves(0, np.ones(1)), np.zeros((1, 0))),
            groups,
            self.name,
            self.core.sense,
            self.form.constant,
            tuple(self.warnings),
            periods=len(self.periods.names),
        )

    def _check_draws(self, values: np.ndarray) -> None:
        for factor in self.distribution.factors:
            if isinstance(factor, Continuous) and not np.isfinite(values[:, factor.targets]).all():
                line = self.distribution.lines[factor.targets[0]]
                raise self.stoch.error(line, f"a draw of {factor.label} overflows", "Check its parameters.")

    @property
    def _remedy(self) -> str:
        if self.multistage:
            return "Give a smaller, discrete tree."
        return SAMPLE_IT + (
            ". With --relax, the scenarios of an LP can be streamed." if self.core.integers else ""
        )

    @property
    def _unknowns(self) -> int:
        return max(int((self.form.of_row > 0).sum() + (self.form.of_column > 0).sum()), 1)

    def _room(self) -> int:
        """For scenarios, on each process."""
        each = BYTES_PER_UNKNOWN * self._unknowns + 24 * len(self.distribution.targets)
        return min(MAX_SCENARIOS, usable_memory() // each)

    def _check_room(self, count: int, shard: Shard) -> None:
        if count > (limit := (room := self._room()) * (1 if self.multistage else shard.size)):
            why = (
                f"of this size fit in {gibibytes(usable_memory())}"
                if room < MAX_SCENARIOS
                else "can be listed"
            )
            raise InputError(
                f"{format_count(count)} scenarios are too many: at most {limit:,} {why}",
                self.stoch.path,
                remedy=self._remedy,
            )

    def _count(self, sample: int | None) -> int:
        path, count = self.stoch.path, self.distribution.count if sample is None else sample
        if self.multistage and sample is not None:
            raise InputError(
                "a multistage problem cannot be sampled: separate paths would let decisions see the future",
                path,
                remedy="Leave out --sample.",
            )
        if count is None:
            raise InputError(
                "the distribution is continuous, so it has no list of scenarios", path, remedy=self._remedy
            )
        if count < 1:
            raise InputError("a sample needs at least one scenario")
        return count


def _runs(numbers: Ints) -> list[range]:
    """Consecutive numbers as ranges; one at least."""
    parts = np.split(numbers, np.flatnonzero(np.diff(numbers) != 1) + 1)
    return [range(part[0], part[-1] + 1) if len(part) else range(0) for part in parts]


def read_core(source: Source, sense: Callable[[Core], int | None] = lambda core: None) -> Core:
    """`sense` may overrule the file: 1 minimises, and −1 maximises."""
    core = read_lp(source).core() if is_lp(source) else read_mps(source)
    if chosen := sense(core):
        core.sense = chosen
    elif core.sense_comment:
        core.warnings.append(core.sense_comment)
    return core


def read_listing(source: Source, sense: int | None = None) -> Listing:
    """The same in arrays, which is much quicker for a large file."""
    listing = read_lp(source) if is_lp(source) else read_plain_mps(source)
    listing = listing or listing_of(read_core(source, lambda _: sense))
    listing.sense = sense or listing.sense
    return listing


def read_model(
    paths: Sequence[Path],
    normalize: bool | None = None,
    sense: Callable[[Core], int | None] = lambda core: None,
    inherit: str | None = None,
) -> StochasticModel:
    core_text, time_text, stoch_text = sources(paths)
    core = read_core(core_text, sense)
    try:
        periods = parse(time_text, lambda cursor: read_time(cursor, core))
    except InputError:
        refuse_a_lone_model(paths)
        raise
    distribution = parse(stoch_text, lambda cursor: read_stoch(cursor, core, periods, normalize, inherit))
    name = stem(paths[0].resolve() if len(paths) == 1 else stoch_text.path)
    return StochasticModel(name, core, periods, distribution, stoch_text, scenario_names=distribution.labels)

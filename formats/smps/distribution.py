"""The random data as independent factors, to be counted, enumerated or sampled."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dba_cli.formats.varying import Floats, Ints

SAMPLE_CHUNK = 1024  # scenarios per random stream, so that a sample does not depend on how it is split
FEW_OUTCOMES = 40  # up to here, counting is quicker than a search whose branches cannot be foreseen
LISTED_STRATA = 50_000_000  # a larger Latin hypercube computes its permutations instead of storing them


def _strata(size: int, span: range, seed: int, dimension: int) -> Ints:
    """A part of a random permutation."""
    rng = np.random.default_rng([seed, 1, dimension])
    if size <= LISTED_STRATA:
        return rng.permutation(size)[span.start : span.stop]
    # Odd factors and shifts permute the numbers below a power of two. Those that land too high go round again.
    bits, keys = size.bit_length(), rng.integers(2**62, size=(4, 2), dtype=np.uint64) | np.uint64(1)
    numbers, high = np.arange(span.start, span.stop, dtype=np.uint64), np.arange(len(span))
    while len(high):
        own = numbers[high]
        for factor, offset in keys:
            own = (own * factor + offset) & np.uint64(2**bits - 1)
            own ^= own >> np.uint64(bits // 2)
        numbers[high], high = own, high[own >= size]
    return numbers.astype(np.int64)


class RandomEntry(NamedTuple):
    """One number of the core that is random."""

    kind: str  # matrix, cost, rhs, range, lower, upper or constant
    row: int = -1
    column: int = -1


@dataclass(frozen=True)
class Discrete:
    """Finitely many outcomes. Outcomes share a row of `nodes` until they can be told apart."""

    label: str
    targets: Ints
    values: Floats  # outcome × target
    probability: Floats
    nodes: Ints  # outcome × period: the first outcome with the same history
    dimension = 1

    def outcome(self, uniform: Floats) -> Ints:
        steps = np.cumsum(self.probability)
        level = uniform * steps[-1]
        if len(steps) > FEW_OUTCOMES:
            return np.searchsorted(steps[:-1], level, side="right")
        passed = np.zeros(len(level), np.uint8)
        for step in steps[:-1]:
            passed += (level >= step).view(np.uint8)
        return passed.astype(np.int64)

    def quantile(self, uniform: Floats) -> Floats:
        return self.values.take(self.outcome(uniform[:, 0]), axis=0)


class Law(NamedTuple):
    """A continuous distribution, with the two parameters of its line."""

    name: str
    first: float
    second: float

    def quantile(self, u: Floats) -> Floats:
        from scipy import special

        if self.name == "UNIFORM":
            return self.first + (self.second - self.first) * u
        if self.name == "GAMMA":
            return np.asarray(self.first * special.gammaincinv(self.second, u))
        if self.name == "BETA":
            return np.asarray(special.betaincinv(self.first, self.second, u))
        normal = self.first + math.sqrt(self.second) * special.ndtri(u)
        return np.asarray(normal if self.name == "NORMAL" else np.exp(normal))


@dataclass(frozen=True)
class Continuous:
    """targets = constant + weights · u, for independent u with the given laws."""

    label: str
    targets: Ints
    constant: Floats
    weights: Floats  # law × target
    laws: tuple[Law, ...]

    @property
    def dimension(self) -> int:
        return len(self.laws)

    def quantile(self, uniform: Floats) -> Floats:
        values = np.tile(self.constant, (len(uniform), 1))
        for law, weights, u in zip(self.laws, self.weights, uniform.T):
            values += law.quantile(u)[:, None] * weights
        return values


@dataclass(frozen=True)
class Distribution:
    targets: list[RandomEntry]
    lines: list[int]  # where each target is first named
    factors: list[Discrete | Continuous]
    title: str
    warnings: list[str]
    labels: tuple[str, ...] = ()  # of the scenarios, if the file lists them all

    @property
    def discrete(self) -> list[Discrete]:
        return [factor for factor in self.factors if isinstance(factor, Discrete)]

    @property
    def count(self) -> int | None:
        """The number of scenarios, or None if they form a continuum."""
        if len(self.discrete) < len(self.factors):
            return None
        return math.prod(len(factor.probability) for factor in self.discrete)

    def fixed_values(self) -> dict[int, float]:
        """The targets that take one value only."""
        return {
            int(factor.targets[k]): float(factor.values[0, k])
            for factor in self.discrete
            for k in np.flatnonzero((factor.values == factor.values[0]).all(axis=0))
        }

    def outcomes(self, span: range | Ints) -> list[Ints]:
        """Each factor's outcome in a span of the scenarios. The last factor changes fastest."""
        number = np.arange(span.start, span.stop) if isinstance(span, range) else span
        outcomes = []
        for factor in reversed(self.discrete):
            rest = number // len(factor.probability)  # several times as fast as divmod
            outcomes.append(number - rest * len(factor.probability))
            number = rest
        return outcomes[::-1]

    def expand(self, span: range | Ints) -> tuple[Floats, Floats]:
        """Values (scenario × target) and probabilities."""
        values, probability = np.empty((len(self.targets), len(span))), np.ones(len(span))
        for factor, outcome in zip(self.discrete, self.outcomes(span)):
            values[factor.targets] = factor.values.T.take(outcome, axis=1)
            probability *= factor.probability[outcome]
        return values.T, probability

    def draw(self, size: int) -> Ints:
        """The numbers of some scenarios, by their probability: a Latin hypercube."""
        rng, numbers = np.random.default_rng(size), np.zeros(size, np.int64)
        for factor in self.discrete:
            uniform = (rng.permutation(size) + rng.random(size)) / size
            numbers = numbers * len(factor.probability) + factor.outcome(uniform)
        return numbers

    def sample(self, size: int, span: range, seed: int, latin: bool = False) -> Floats:
        """A span of a sample of `size` scenarios."""
        dimension = sum(factor.dimension for factor in self.factors)
        chunks = range(span.start // SAMPLE_CHUNK, span.stop // SAMPLE_CHUNK + 1)
        uniform = np.vstack(
            [np.random.default_rng([seed, 0, k]).random((SAMPLE_CHUNK, dimension)) for k in chunks]
        )
        uniform = uniform[span.start % SAMPLE_CHUNK :][: len(span)]
        if latin:
            for k in range(dimension):
                uniform[:, k] = (_strata(size, span, seed, k) + uniform[:, k]) / size
        uniform = np.clip(uniform, 2.0**-53, 1 - 2.0**-53)
        values, start = np.empty((len(span), len(self.targets))), 0
        for factor in self.factors:
            values[:, factor.targets] = factor.quantile(uniform[:, start : start + factor.dimension])
            start += factor.dimension
        return values

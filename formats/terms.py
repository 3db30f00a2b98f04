"""Cones, and the nonsmooth terms that θ can hold."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from dba_cli.formats.cone_kinds import KINDS
from dba_cli.formats.errors import InputError
from dba_cli.formats.varying import Floats, Ints


@dataclass(frozen=True)
class Cone:
    """A cone on consecutive columns from `start`.

    `soc`: x₁ ≥ ‖(x₂, …)‖ on `order` columns. `rsoc`: 2 x₁ x₂ ≥ ‖(x₃, …)‖² with x₁, x₂ ≥ 0. `psd`: a symmetric
    matrix of that order, stored as its upper triangle row by row, with the entries off the diagonal times √2.
    `exp`: x₁ ≥ x₂ exp(x₃/x₂) with x₂ ≥ 0. `pow`: x₁^alpha x₂^(1 − alpha) ≥ |x₃|. The last two have the order 3.
    """

    kind: str
    start: int
    order: int
    alpha: float = 0.0

    @property
    def is_valid(self) -> bool:
        if self.kind in ("exp", "pow"):
            return self.order == 3 and (0 < self.alpha < 1 if self.kind == "pow" else not self.alpha)
        return self.kind in KINDS and self.order >= (2 if self.kind == "rsoc" else 1) and not self.alpha

    @property
    def stop(self) -> int:
        return self.start + (self.order if self.kind != "psd" else self.order * (self.order + 1) // 2)


def in_cones(cones: Iterable[Cone], n: int) -> np.ndarray:
    """Find which of n columns belong to a cone."""
    inside = np.zeros(n, bool)
    for cone in cones:
        inside[cone.start : cone.stop] = True
    return inside


def rotation(starts: Ints, size: int) -> sp.csr_array:
    """The matrix that turns `rsoc` cones from these places on into `soc` cones, and those back again."""
    diagonal, own, half = np.ones(size), np.arange(size), np.sqrt(0.5)
    diagonal[starts], diagonal[starts + 1] = half, -half
    places = np.concatenate([own, starts, starts + 1]), np.concatenate([own, starts + 1, starts])
    return sp.csr_array((np.append(diagonal, np.full(2 * len(starts), half)), places), (size, size))


def svec(matrix: Floats) -> Floats:
    """A symmetric matrix as the vector that a `psd` cone holds. Inner products are kept."""
    rows, columns = np.triu_indices(matrix.shape[-1])
    return np.asarray(matrix[..., rows, columns] * np.where(rows == columns, 1.0, np.sqrt(2)))


@dataclass(frozen=True, eq=False)
class L1:
    """Σ weightⱼ |xⱼ|."""

    weight: Floats | float

    def value(self, x: Floats) -> Floats:
        return np.asarray((np.abs(x) * self.weight).sum(axis=1))

    def prox(self, x: Floats, step: Floats) -> Floats:
        return np.asarray(np.sign(x) * np.maximum(np.abs(x) - step * self.weight, 0.0))


@dataclass(frozen=True, eq=False)
class Indicator:
    """Zero inside a box and infinite outside. It lets bounds apply to the columns of a cone."""

    lower: Floats | float = 0.0
    upper: Floats | float = np.inf

    def value(self, x: Floats) -> Floats:
        # Leaving the box shows in the residual η_θ, as leaving a cone shows in η_K.
        return np.zeros(len(x))

    def prox(self, x: Floats, step: Floats) -> Floats:
        return np.clip(x, self.lower, self.upper)


@dataclass(frozen=True, eq=False)
class Prox:
    """Your own closed convex θ, for a batch of points: one row per scenario.

    `value(x)` gives θ of each row. `prox(x, step)` gives, for each row, the minimiser of
    step·θ(u) + ½‖u − x‖²; `step` is a column with one number per row.
    """

    value: Callable[[Floats], Floats]
    prox: Callable[[Floats, Floats], Floats]

    def checked(self) -> "Prox":
        """A result of the wrong shape would otherwise be broadcast without a word."""

        def shaped(name: str, result: Floats, shape: tuple[int, ...]) -> Floats:
            array = np.asarray(result)
            if (
                array.shape != shape
                and not (shape == (1,) and array.size == 1)
                and array.shape != (*shape, 1)
            ):
                raise InputError(f"Prox.{name} returned the shape {array.shape}; expected {shape}")
            return array.reshape(shape)

        return Prox(
            lambda x: shaped("value", self.value(x), (len(x),)),
            lambda x, step: shaped("prox", self.prox(x, step), x.shape),
        )


Term = L1 | Indicator | Prox


def nearest_in_domain(term: Term, x: Floats) -> Floats:
    """The nearest points at which the term is finite: its prox with a vanishing step."""
    return term.prox(x, np.full((len(x), 1), 1e-300))

"""What the user can ask of the solver."""

import math
from dataclasses import dataclass, field
from typing import Any

from dba_cli.formats.errors import InputError
from dba_cli.solver.tuning import Tuning

AIM = 1e-8
CHOICES = {
    "method": ("admm", "alm", "pha", "benders"),
    "strategy": (
        "auto",
        "paper",
        "cholesky",
        "smw",
        "smw-diagonal",
        "pcg",
        "block-diagonal",
        "shared",
        "whole",
    ),
    "stop": ("strict", "paper"),
    "presolve": ("auto", "off"),
    "finish": ("auto", "on", "off"),
    "exact": ("auto", "on", "off"),
    "vertex": ("auto", "on", "off"),
    "beside": ("auto", "off"),
    "newton": ("auto", "on", "off"),
    "block_term": ("pairwise", "standard"),
    "first_stage_term": ("auto", "none", "diagonal"),
    "integer_engine": ("auto", "branch-and-cut", "extensive-form"),
}


@dataclass(frozen=True, kw_only=True)
class Settings:
    """Each field is an option of `dba solve` and a keyword of `solve`."""

    tol: float = 1e-5
    gap_tol: float | None = None  # 10 × tol
    max_iter: int = 100_000
    time_limit: float | None = None
    threads: int | None = None  # all cores
    method: str = "admm"
    strategy: str = "auto"
    plain: bool = False
    finish: str = "auto"
    exact: str = "auto"
    vertex: str = "auto"
    beside: str = "auto"
    newton: str = "auto"
    block_term: str = "pairwise"
    first_stage_term: str = "auto"
    presolve: str = "auto"
    stop: str = "strict"
    mip_gap: float = 1e-4
    integer_engine: str = "auto"
    sigma: float | None = None  # 1, or that of a warm start
    fixed_sigma: bool = False
    tau: float | None = None  # 1.618 with --plain, and 1.9 in sGS-ALM
    tuning: Tuning = field(default=Tuning(), repr=False)  # This is for tests, and is no option.

    def __post_init__(self) -> None:
        for name, choices in CHOICES.items():
            if getattr(self, name) not in choices:
                raise InputError(
                    f"{name} cannot be {getattr(self, name)!r}", remedy=f"Choose {', '.join(choices)}."
                )
        for name in ("tol", "gap_tol", "max_iter", "time_limit", "threads", "sigma", "tau"):
            value = getattr(self, name)
            if value is not None and not (value > 0 and (math.isfinite(value) or name == "time_limit")):
                raise InputError(f"--{name.replace('_', '-')} must be a positive number, not {value}")
        if not 0 <= self.mip_gap < math.inf:
            raise InputError(f"--mip-gap must be a number that is not negative, not {self.mip_gap}")
        if self.tau is not None and not (self.method == "alm" or (self.method == "admm" and self.plain)):
            raise InputError(
                "--tau needs --plain or --method alm", remedy="Halpern's iteration takes no other step."
            )
        if self.tau is not None and self.tau >= 2:
            raise InputError("--tau must be less than 2; sGS-ADMM is known to converge up to 1.618")
        if self.finish == "on" and not self.halpern:
            raise InputError("--finish on needs --method admm without --plain", remedy="Drop one of them.")

    def options(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "tuning"}

    @property
    def gap_tolerance(self) -> float:
        return 10 * self.tol if self.gap_tol is None else self.gap_tol

    @property
    def aim(self) -> float:
        """The error that engines go on to if they converge fast, since those digits are cheap."""
        return min(AIM, self.tol / 10, self.gap_tolerance / 10)

    def allowed_error(self, optimum: float) -> float:
        """Find how far from this optimum `optimal` lets the objective be."""
        return 2 * self.gap_tolerance * (1 + abs(optimum))

    @property
    def halpern(self) -> bool:
        return self.method == "admm" and not self.plain

    @property
    def unprojected(self) -> bool:
        """Say whether the test is on a multiplier that lies outside K. In Halpern's order of steps it never does."""
        return self.stop == "paper" and not self.halpern and self.method in ("admm", "alm")

    @property
    def may_finish(self) -> bool:
        """Say whether the options leave room for the finishing phase."""
        return self.halpern and self.finish != "off"

    @property
    def may_decompose(self) -> bool:
        """Say whether the options leave room for the L-shaped method."""
        tuned = self.sigma is not None or self.fixed_sigma
        return self.method == "benders" or (
            self.halpern and self.finish == self.strategy == "auto" and not tuned
        )

    @property
    def may_stream(self) -> bool:
        """The exact check, a vertex and a second test need all scenarios at once."""
        return self.may_decompose and "on" not in (self.exact, self.vertex) and self.stop == "strict"

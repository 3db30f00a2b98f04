"""The options that decide which problem an instance's files stand for."""

import os
from collections.abc import Iterable, Mapping
from dataclasses import asdict, dataclass
from numbers import Integral, Real
from typing import Any

from dba_cli.formats.errors import InputError

CHOICES = {
    "quad_style": ("expected", "paper"),
    "sampling": ("monte-carlo", "latin-hypercube"),
    "sense": ("min", "max"),
    "inherit": ("parent", "core"),
    "reader": ("own", "pysmps"),
    "relaxation": ("dnn", "lp"),
}
NEGATIONS = {"integer": "--relax", "normalize": "--no-normalize"}


@dataclass(frozen=True, kw_only=True)
class ReadOptions:
    """Each field is an option of `dba solve` and a keyword of `read`. Solution files record them."""

    quad: float = 0.0
    quad_style: str = "expected"
    sample: int | None = None
    seed: int = 0
    sampling: str = "monte-carlo"
    normalize: bool | None = None  # rescaled if they miss 1 by rounding
    reader: str = "own"
    relaxation: str | None = None  # dnn, or what a native file holds
    cvar: float | None = None
    risk_weight: float | None = None  # 0.5
    sense: str | None = None  # what the core says
    inherit: str | None = None  # parent, with a warning where it matters
    integer: bool | None = None  # kept where they are marked; facility location is relaxed
    first_stage: tuple[str, ...] = ()  # patterns
    scenarios: Any = None  # a table's path; from Python also a DataFrame or a dict of arrays
    set: tuple[str, ...] = ()  # ENTRY=VALUE; from Python also a dict

    def __post_init__(self) -> None:
        for name in ("first_stage", "set"):
            given = getattr(self, name) or ()
            if name == "set" and isinstance(given, Mapping):
                given = [f"{entry}={value}" for entry, value in given.items()]
            texts = tuple(given) if isinstance(given, Iterable) and not isinstance(given, str) else (given,)
            if not all(isinstance(text, str) for text in texts):
                raise InputError(f"{name} cannot be {given!r}")
            object.__setattr__(self, name, texts)
        if isinstance(self.scenarios, os.PathLike):
            object.__setattr__(self, "scenarios", os.fspath(self.scenarios))
        for name, choices in CHOICES.items():
            if getattr(self, name) not in (*choices, None):
                raise InputError(
                    f"{name} cannot be {getattr(self, name)!r}", remedy=f"Choose {', '.join(choices)}."
                )
        for name, kind in (
            ("sample", Integral),
            ("seed", Integral),
            ("integer", bool),
            ("normalize", bool),
            ("quad", Real),
            ("cvar", Real),
            ("risk_weight", Real),
        ):
            if not isinstance(getattr(self, name), kind | type(getattr(ReadOptions, name))):
                raise InputError(f"{name} cannot be {getattr(self, name)!r}")
        if self.seed < 0 or (self.sample is not None and self.sample < 1):
            raise InputError("--sample must be at least 1, and --seed at least 0")
        if self.integer and self.relaxation == "dnn":
            raise InputError(
                "--integer solves facility location itself, not its DNN relaxation",
                remedy="Drop one of them.",
            )
        if not (0 <= (self.cvar or 0) < 1 and 0 <= (self.risk_weight or 0) <= 1):
            raise InputError("--cvar must lie in [0, 1) and --risk-weight in [0, 1]")
        if self.risk_weight is not None and self.cvar is None:
            raise InputError("--risk-weight needs --cvar ALPHA")

    @property
    def drawing(self) -> tuple[int | None, int, bool]:
        """The size of the sample, its seed, and whether it is a Latin hypercube."""
        return self.sample, self.seed, self.sampling == "latin-hypercube"

    def changed(self) -> dict[str, Any]:
        """The options that are not at their defaults."""
        defaults = asdict(ReadOptions())
        return {name: value for name, value in asdict(self).items() if value != defaults[name]}


def as_flags(options: dict[str, Any], joint: str = " ") -> list[str]:
    """As on the command line."""
    return [
        NEGATIONS[name]
        if value is False
        else f"--{name.replace('_', '-')}" + (f"{joint}{value}" if value is not True else "")
        for name, given in options.items()
        for value in (given if isinstance(given, tuple) else [given])
    ]

"""The options that decide which problem an instance's files stand for."""

from dataclasses import asdict, dataclass
from numbers import Integral, Real
from typing import Any

from dba_cli.formats.errors import InputError

CHOICES = {
    "quad_style": ("expected", "paper"),
    "sampling": ("monte-carlo", "latin-hypercube"),
    "sense": ("min", "max"),
    "reader": ("own", "pysmps"),
    "relaxation": ("dnn", "lp"),
}


@dataclass(frozen=True, kw_only=True)
class ReadOptions:
    """Each field is an option of `dba solve` and a keyword of `read`. Solution files record them."""

    quad: float = 0.0
    quad_style: str = "expected"
    sample: int | None = None
    seed: int = 0
    sampling: str = "monte-carlo"
    normalize: bool = False
    reader: str = "own"
    relaxation: str | None = None  # dnn, or what a native file holds
    cvar: float | None = None
    risk_weight: float | None = None  # 0.5
    sense: str | None = None  # what the core says

    def __post_init__(self) -> None:
        for name, choices in CHOICES.items():
            if getattr(self, name) not in (*choices, None):
                raise InputError(
                    f"{name} cannot be {getattr(self, name)!r}", remedy=f"Choose {', '.join(choices)}."
                )
        for name, kind in (
            ("sample", Integral),
            ("seed", Integral),
            ("quad", Real),
            ("cvar", Real),
            ("risk_weight", Real),
        ):
            if not isinstance(getattr(self, name), kind | type(getattr(ReadOptions, name))):
                raise InputError(f"{name} cannot be {getattr(self, name)!r}")
        if self.seed < 0 or (self.sample is not None and self.sample < 1):
            raise InputError("--sample must be at least 1, and --seed at least 0")
        if self.risk_weight is not None and self.cvar is None:
            raise InputError("--risk-weight needs --cvar ALPHA")

    def changed(self) -> dict[str, Any]:
        """The options that are not at their defaults."""
        defaults = asdict(ReadOptions())
        return {name: value for name, value in asdict(self).items() if value != defaults[name]}

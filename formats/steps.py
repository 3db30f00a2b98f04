"""Reversible rewritings. A solve is a chain of them around engines that see only numbers."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Protocol, TypeVar

# A certificate goes back through the steps as a point this far out along it, where costs and bounds no longer count.
FAR = 2.0**200
Before = TypeVar("Before")
After = TypeVar("After")


class Step(Protocol[Before, After]):
    """One rewriting of a model. It maps primal and dual values both ways, and leaves its argument as it is."""

    def forward(self, values: Before, /) -> After: ...

    def back(self, values: After, /) -> Before: ...


@dataclass(frozen=True)
class Chain:
    """Several steps, in the order in which they were taken."""

    steps: Sequence[Step[Any, Any]] = ()

    def forward(self, values: Any) -> Any:
        for step in self.steps:
            values = step.forward(values)
        return values

    def back(self, values: Any) -> Any:
        for step in reversed(self.steps):
            values = step.back(values)
        return values

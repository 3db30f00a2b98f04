"""The thresholds at which the solver changes its way of working.

Tests pass other ones, to take each way on a small problem.
"""

from dataclasses import dataclass


@dataclass(frozen=True, kw_only=True)
class Tuning:
    finishing_sweeps: float | None = None  # the interior-point method's cost, in place of the forecast
    dense_order: int = 200  # up to which the first stage's Newton system is factored as a dense matrix
    exact_entries: int = 120  # of the extensive form, up to which the exact check runs unasked
    suspect_entries: int = 2_000  # The same, with a wide coefficient range or without a verdict.
    exact_updates: float = 100  # of the tableau for each entry, that the exact check may make unasked
    # With fewer rows and columns in alike blocks, presolve takes longer than it saves.
    presolve_lines: int = 5_000
    # Removing a smaller share of the lines would not pay for a second copy of the data.
    presolve_gain: float = 0.08
    race_entries: int = 5_000  # A smaller LP is solved before HiGHS has started beside the engines.

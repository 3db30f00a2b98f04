"""What work is expected to take, in nanoseconds of one core of the machine in docs/benchmarks.md.

Every choice between engines and every budget rests on these figures, and none on a clock. So a run can be repeated
exactly, and all ranks agree. `python -m tests.measure.calibrate` sets them beside measured times.
"""

from typing import NamedTuple

SECOND = 1e9
# One multiply-add of a sparse kernel, for one scenario: with full vector lanes, and with a single lane in use.
IN_LANES, WITHOUT_LANES = 0.4, 1.2
PASS = 1.0  # over one entry of the extensive form, as a sweep makes it
WAKING_A_THREAD, SHARING_A_KERNEL = 1.2e5, 1.5e4  # the second with a thread that is still awake

# The interpreter's part of an iteration, and its work on each entry of the first stage.
SWEEP_OVERHEAD, SWEEP_FIRST_STAGE = 1.6e5, 12.0
NEWTON_OVERHEAD, NEWTON_FIRST_STAGE = 2e6, 400.0
NEWTON_PRODUCTS = 25.0  # multiply-adds of an iteration in lanes, for each entry, row and column of a block
# The time of the same in the whole form, and an iteration's share of its set-up.
WHOLE_PASSES, WHOLE_SET_UP = 12.0, 10.0
NEWTON_ITERATIONS = 12  # that the interior-point method is expected to take from the sweep's point
NEWTON_PASSES, SCS_PASSES = 25, 100  # in an iteration of the interior-point method, and of hedging
CONE_TERM = 10.0  # in an iteration of the interior-point method, for two matrix entries in one large cone
OWN_QUADRATIC = 6.0  # in a sweep, for each entry of a Q that differs between the blocks
EIGENVALUES = 160.0  # for each entry of a small PSD cone

# The compiled simplex method counts its own work in the same unit.
MASTER_CALL, MASTER_PIVOT = 2e5, 1.0  # HiGHS on the master problem; a pivot costs this for each entry
SCENARIO_CALL, SCENARIO_PIVOT = 1e5, 20.0  # HiGHS on a scenario; a pivot costs this for each row
VERTEX_ENTRY = 150.0  # what the step to a vertex takes for each entry of a large LP, if it has little to push


class Forecast(NamedTuple):
    """The predicted work of sGS-ADMM and the interior-point method on one model."""

    sweep: float
    finish: float  # the whole interior-point phase; infinite if it does not fit in memory


def dense_factor(order: float) -> float:
    """Assembling a dense matrix and having LAPACK factor it."""
    return 0.04 * order**3 + 20 * order**2


def sweep(blocks: float, first_entries: int) -> float:
    """Predict the cost of a sweep from the work in its scenarios."""
    return blocks + SWEEP_OVERHEAD + SWEEP_FIRST_STAGE * first_entries


def psd_projection(order: int) -> float:
    """Find what a PSD cone of the first stage adds to a sweep."""
    return EIGENVALUES * order**2 * (1 + order / 500)


def interior_point(blocks: float, first_entries: int) -> float:
    """Predict the cost of the interior-point method from one iteration's work in the scenarios."""
    return NEWTON_ITERATIONS * (blocks + NEWTON_OVERHEAD + NEWTON_FIRST_STAGE * first_entries)


def least_for_other_engines(entries: float) -> float:
    """A low estimate for the sweep and the interior-point method together, which needs no pattern of a factor."""
    return 5e7 + 300 * entries


def l_shaped_set_up(block_rows: int, linking: int, first_rows: int, first_entries: int) -> float:
    """The first basis of a block, and the master problems of a typical run."""
    return block_rows**3 / 2 + 30 * (linking + first_rows) * (first_entries + 100 * linking)


def cluster(linking: int) -> float:
    """Find what the cuts of one more cluster add to an iteration of the L-shaped method."""
    return 1e5 + 2e3 * linking


def simplex(rows: int) -> float:
    """Make a low estimate for the simplex method on a whole LP. It takes a pivot for every few rows."""
    return 0.3 * rows**2

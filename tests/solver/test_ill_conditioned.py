"""LPs whose objective moves by millions of times a change in their rows. The exact check must notice.

The optima are from GLPK's simplex method in rational arithmetic, on the data as decimals.
"""

import pytest

from dba_cli import solve
from tests.checker import close
from tests.measure.survey import rational_answer
from tests.models import degenerate_lp

# A point that is 0.04% to 400% off passes the residual tests. For 1885 and 7335 the sweep alone finds one.
DECEPTIVE = {
    29: 9.67638685,
    93: 4.00270547,
    109: 2.86666791,
    181: 23.7270425,
    995: 10.7829557,
    1565: -23530.5119,
    1885: 15.0063319,
    2157: 4.76518533,
    7335: 1,
}
# The same with a small dual residual, which hides a large x.
DUAL_DECEPTIVE = {
    30455: -307.97025,
    31819: 421.132033,
    32213: -701.402058,
    32847: 6.9075,
    81613: 437.83625,  # its entries scale evenly, but one cost does not
}
# In doubles the Newton system loses the pivots that matter.
UNRESOLVED = {
    101: -1.21595663,
    439: 7.39659817,
    1555: 1.55690253,
    2703: -64404859.4,
    2893: -56.8209429,
    8747: 19.3437967,
}
OPTIMA = DECEPTIVE | DUAL_DECEPTIVE | UNRESOLVED
# Points that are up to three times off have relative residuals of 1e-10 to 1e-13.
NEAR_ROUNDING = [
    *((seed, False) for seed in (1089, 45873, 60735, 65175, 66917, 70255, 300987, 302259, 415529)),
    *((seed, True) for seed in (31149, 52233, 81205, 122765)),
]


@pytest.mark.parametrize(("seed", "optimum"), OPTIMA.items())
def test_with_the_exact_check_each_is_optimal(seed, optimum):
    result = solve(degenerate_lp(seed, dual=seed in DUAL_DECEPTIVE), max_iter=3000)
    assert result.status == "optimal" and close(result.objective, optimum)


@pytest.mark.parametrize(("seed", "status"), [(7, "unbounded"), (939, "unbounded"), (2793, "infeasible")])
def test_a_certificate_that_needs_more_digits(seed, status):
    assert solve(degenerate_lp(seed), max_iter=3000).status == status


@pytest.mark.parametrize(("seed", "dual"), NEAR_ROUNDING)
def test_a_residual_near_rounding_hides_no_wrong_answer(seed, dual):
    problem = degenerate_lp(seed, dual)
    assert close(solve(problem).objective, rational_answer(problem, dual)[1])

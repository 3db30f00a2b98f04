"""How often dba and HiGHS are right on `degenerate_lp`, by GLPK's simplex method in rational arithmetic.

python -m tests.measure.survey 1 999 [--dual] [--scenarios N] [--variant V] [--too-large] [--repeat N]

The optima of the chain variants are known by construction.
"""

from collections import Counter
from dataclasses import replace
from functools import partial
from multiprocessing import Pool

import click
import numpy as np
import scipy.sparse as sp
import swiglpk as glpk
from scipy.optimize import linprog

from dba_cli import solve
from dba_cli.formats.varying import Varying
from tests.chains import chain_lp
from tests.checker import Dense, close
from tests.models import degenerate_lp, repeated, rescaled

STATUS = {glpk.GLP_OPT: "optimal", glpk.GLP_NOFEAS: "infeasible", glpk.GLP_UNBND: "unbounded"}
CHAINS = {"chain": chain_lp, "masked-chain": partial(chain_lp, masked=True)}
BOX = {(1, 1): glpk.GLP_DB, (1, 0): glpk.GLP_LO, (0, 1): glpk.GLP_UP, (0, 0): glpk.GLP_FR}


def rational_answer(problem, dual):
    """Status, objective and x. GLPK takes only integers exactly, so the data are multiplied up to them."""
    cost_unit, (group,) = 100 * 2**16 if dual else 2**40, problem.groups
    shares = np.round(group.probability * 2**40)
    shares[0] += 2**40 - shares.sum()  # any other total would turn a level ray into a falling one
    dense = Dense(replace(problem, groups=(replace(group, probability=shares / 2**40),)))
    (m, n), lp = dense.A.shape, glpk.glp_create_prob()
    glpk.glp_term_out(glpk.GLP_OFF)
    glpk.glp_add_cols(lp, n)
    glpk.glp_add_rows(lp, m)
    for j, (c, low, high) in enumerate(zip(np.round(cost_unit * dense.c), dense.lower, dense.upper), 1):
        kind = glpk.GLP_FX if low == high else BOX[np.isfinite(low), np.isfinite(high)]
        glpk.glp_set_col_bnds(lp, j, kind, low, high)
        glpk.glp_set_obj_coef(lp, j, c)
    columns, entries = glpk.intArray(n + 1), glpk.doubleArray(n + 1)
    for i, (row, b) in enumerate(zip(np.round(100 * dense.A), np.round(100 * dense.b)), 1):
        for k, j in enumerate(np.flatnonzero(row).tolist(), 1):
            columns[k], entries[k] = j + 1, row[j]
        glpk.glp_set_mat_row(lp, i, int(np.count_nonzero(row)), columns, entries)
        glpk.glp_set_row_bnds(lp, i, glpk.GLP_FX, b, b)
    assert glpk.glp_exact(lp, None) == 0
    x = np.array([glpk.glp_get_col_prim(lp, j + 1) for j in range(n)])
    answer = STATUS[glpk.glp_get_status(lp)], glpk.glp_get_obj_val(lp) / cost_unit, x
    glpk.glp_delete_prob(lp)
    return answer


def pulled_to(problem, x, rng):
    """A QP with the same optimum: half of the columns pay for their distance from the optimal x."""
    stages, constant = [], 0.0
    for stage, part in zip(problem.stages, np.split(x, [problem.first.n])):
        q, part = 0.1 * rng.integers(0, 2, stage.n), part.reshape(stage.count, -1)
        cost = Varying(np.zeros(stage.n), np.arange(stage.n), stage.cost.dense() - q * part)
        stages.append(replace(stage, quadratic=sp.csr_array(sp.diags_array(q)), cost=cost))
        constant += stage.probability @ part**2 @ q / 2
    return replace(problem, first=stages[0], groups=stages[1:], constant=constant)


def verdicts(seed, dual, scenarios, variant, too_large, repeat):
    rng = np.random.default_rng(seed)
    if variant in CHAINS:
        truth, (problem, optimum) = "optimal", CHAINS[variant](seed, scenarios)
    else:
        problem = degenerate_lp(seed, dual, scenarios)
        truth, optimum, x = rational_answer(problem, dual)
    if variant == "quadratic":
        if truth != "optimal" or np.abs(x).max() > 1e4:  # the constant would swallow the optimum's digits
            return []
        problem = pulled_to(problem, x, rng)
    elif variant == "rescaled":
        problem = rescaled(problem, rng)
    small, problem = problem, repeated(problem, repeat) if repeat else problem

    def verdict(solver, status, value):
        right = status == truth and (truth != "optimal" or close(value, optimum))
        word = "right" if right else "wrong" if status in STATUS.values() else "no verdict"
        return "an optimum" if truth == "optimal" else "no optimum", solver, word

    result = solve(problem, max_iter=1500, threads=1, exact="off" if too_large else "auto")
    found = [verdict("dba", result.status, result.objective)]
    if found[0][2] == "wrong":
        print(f"seed {seed}: {result.status} {result.objective} for {truth} {optimum}", *result.warnings)
    if result.exact_bounds:
        low, high = result.exact_bounds
        holds = close(optimum, np.clip(optimum, low, high), 1e-8)
        found.append((found[0][0], "dba's exact bounds", "right" if holds else f"wrong for seed {seed}"))
    if variant != "quadratic":
        dense = Dense(small)
        peer = linprog(
            dense.c, A_eq=dense.A, b_eq=dense.b, bounds=np.column_stack([dense.lower, dense.upper])
        )
        status = {0: "optimal", 2: "infeasible", 3: "unbounded"}.get(peer.status)
        found.append(verdict("HiGHS", status, peer.fun + small.constant if peer.success else None))
    return found


@click.command()
@click.argument("first", type=int)
@click.argument("last", type=int)
@click.option("--dual", is_flag=True)
@click.option("--scenarios", type=int)
@click.option("--variant", type=click.Choice(["rescaled", "quadratic", *CHAINS]))
@click.option("--too-large", is_flag=True, help="As if no problem were small enough for the exact check.")
@click.option("--repeat", type=int, help="Repeat the scenarios up to this many. HiGHS gets them once.")
def main(first, last, **options):
    """Every second seed from FIRST to LAST."""
    with Pool() as pool:
        found = pool.imap_unordered(partial(verdicts, **options), range(first, last + 1, 2), 5)
        for key, count in sorted(Counter(key for keys in found for key in keys).items()):
            print(f"{count:>6}", *key, sep="  ")


if __name__ == "__main__":
    main()

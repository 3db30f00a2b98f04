"""The peers, and among them the general solvers on the extensive form.

Each function builds the peer's input, which is not timed, and returns the call that is: it gives the
objective, or None if the peer does not claim an optimum.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from dba_cli.benchmark.decomposition import Timed, l_shaped, scip_benders
from dba_cli.benchmark.pips import pips
from dba_cli.formats.errors import InputError
from dba_cli.formats.extensive import ConicForm, Extensive
from dba_cli.formats.highs import load_lp, quiet_highs


class Unsupported(Exception):
    """The peer does not take this class of problem."""


def _highs(algorithm: str, form: Extensive, tol: float, gap_tol: float, threads: int) -> Timed:
    import highspy

    curved = bool(form.Q.count_nonzero())
    if form.has_cones or (algorithm != "hipo" and curved != (algorithm == "qpasm")):
        raise Unsupported
    highs, A, model = highspy.Highs(), sp.csc_array(form.A), highspy.HighsModel()
    options: dict[str, bool | float | str] = {
        "output_flag": False,
        "solver": algorithm,
        "threads": threads,
        "run_crossover": "off",
        "ipm_optimality_tolerance": gap_tol,
        "primal_feasibility_tolerance": tol,
        "dual_feasibility_tolerance": tol,
        "pdlp_optimality_tolerance": tol,
    }
    for name, value in options.items():
        if highs.setOptionValue(name, value) != highspy.HighsStatus.kOk:
            raise InputError(f"HiGHS {highs.version()} does not accept {name} = {value}")
    lp = model.lp_
    lp.num_row_, lp.num_col_ = A.shape
    lp.col_cost_, lp.col_lower_, lp.col_upper_ = form.c, form.lower, form.upper
    lp.row_lower_, lp.row_upper_ = form.row_lower, form.row_upper
    lp.a_matrix_.start_, lp.a_matrix_.index_, lp.a_matrix_.value_ = A.indptr, A.indices, A.data
    if curved:
        Q, hessian = sp.csc_array(sp.tril(form.Q)), model.hessian_
        hessian.dim_ = len(form.c)
        hessian.start_ = Q.indptr
        hessian.index_ = Q.indices
        hessian.value_ = Q.data
    highs.passModel(model)

    def run() -> float | None:
        highs.run()
        # Without crossover it calls a good answer "unknown"; the objective is checked in any case.
        solved = highs.getModelStatus() in (
            highspy.HighsModelStatus.kOptimal,
            highspy.HighsModelStatus.kUnknown,
        )
        return float(highs.getInfo().objective_function_value) if solved else None

    return run


def _piqp(form: Extensive, tol: float, gap_tol: float, threads: int) -> Timed:
    import piqp

    if form.has_cones:
        raise Unsupported
    solver, equal = piqp.SparseSolver(), form.row_lower == form.row_upper
    ranged = ~equal & (np.isfinite(form.row_lower) | np.isfinite(form.row_upper))
    solver.settings.eps_abs = solver.settings.eps_rel = tol
    solver.settings.eps_duality_gap_abs = solver.settings.eps_duality_gap_rel = gap_tol
    Q, A, G = (sp.csc_matrix(matrix) for matrix in (form.Q, form.A[equal], form.A[ranged]))
    data = (
        Q,
        form.c,
        A,
        form.row_lower[equal],
        G,
        form.row_lower[ranged],
        form.row_upper[ranged],
        form.lower,
        form.upper,
    )

    def run() -> float | None:
        solver.setup(*data)
        return float(solver.result.info.primal_obj) if solver.solve() == piqp.PIQP_SOLVED else None

    return run


def _clarabel(form: Extensive, tol: float, gap_tol: float, threads: int) -> Timed:
    import clarabel

    conic, settings = ConicForm(form), clarabel.DefaultSettings()
    settings.verbose, settings.max_threads = False, threads
    settings.tol_feas, settings.tol_gap_abs, settings.tol_gap_rel = tol, gap_tol, gap_tol
    cones = [clarabel.ZeroConeT(conic.zero), clarabel.NonnegativeConeT(conic.nonnegative)]
    order, start = np.arange(len(conic.b)), conic.zero + conic.nonnegative
    for cone in conic.cones:
        if cone.kind in ("exp", "pow"):
            cones.append(clarabel.PowerConeT(cone.alpha) if cone.alpha else clarabel.ExponentialConeT())
        else:
            cones.append(
                (clarabel.SecondOrderConeT if cone.kind != "psd" else clarabel.PSDTriangleConeT)(cone.order)
            )
        if cone.kind == "psd":  # it lists the upper triangle by columns
            order[start : start + cone.stop - cone.start] = start + np.lexsort(np.triu_indices(cone.order))
        start += cone.stop - cone.start
    data = (
        sp.csc_matrix(sp.triu(form.Q)),
        form.c,
        sp.csc_matrix(sp.csr_array(conic.A)[order]),
        conic.b[order],
        cones,
        settings,
    )

    def run() -> float | None:
        answer = clarabel.DefaultSolver(*data).solve()
        return float(answer.obj_val) if str(answer.status) in ("Solved", "AlmostSolved") else None

    return run


def _scs(form: Extensive, tol: float, gap_tol: float, threads: int) -> Timed:
    import scs

    arguments = ConicForm(form).scs_arguments(form.Q, form.c)

    def run() -> float | None:
        info = scs.SCS(*arguments, eps_abs=tol, eps_rel=tol, max_iters=10**7, verbose=False).solve()["info"]
        return float(info["pobj"]) if info["status"] == "solved" else None

    return run


def _highs_mip(form: Extensive, tol: float, gap_tol: float, threads: int) -> Timed:
    from highspy import HighsModelStatus

    if form.Q.count_nonzero():
        raise Unsupported
    highs = quiet_highs(threads=threads, mip_rel_gap=gap_tol)
    load_lp(highs, form.c, form.lower, form.upper, form.A, form.row_lower, form.row_upper, form.integers)

    def run() -> float | None:
        highs.run()
        return (
            float(highs.getObjectiveValue()) if highs.getModelStatus() == HighsModelStatus.kOptimal else None
        )

    return run


class Peer(NamedTuple):
    package: str
    prepare: Callable[[Any, float, float, int], Timed]
    interior: bool = False  # so it may prefer the split form
    decomposes: bool = False  # so it takes the problem itself, and not its extensive form
    continuous: bool = True  # the kinds of problem that it is a peer for
    integer: bool = False
    optional: bool = False  # so it runs by default only if it is installed


PEERS = {
    "l-shaped": Peer("highspy", l_shaped, decomposes=True),
    "highs-mip": Peer("highspy", _highs_mip, continuous=False, integer=True),
    "piqp": Peer("piqp", _piqp, interior=True),
    "highs-simplex": Peer("highspy", partial(_highs, "simplex")),
    "clarabel": Peer("clarabel", _clarabel, interior=True),
    "highs-hipo": Peer("highspy_extras", partial(_highs, "hipo"), interior=True),
    "highs-ipm": Peer("highspy", partial(_highs, "ipm"), interior=True),
    "pips": Peer("pipsipmpp", pips, decomposes=True, optional=True),
    "highs-active-set": Peer("highspy", partial(_highs, "qpasm")),
    "highs-pdlp": Peer("highspy", partial(_highs, "pdlp")),
    "scs": Peer("scs", _scs),
    "scip-benders": Peer("pyscipopt", scip_benders, decomposes=True, integer=True),
}

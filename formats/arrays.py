"""The DBA form from arrays, checked."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from dba_cli.formats.errors import InputError
from dba_cli.formats.problem import Problem, Stage
from dba_cli.formats.terms import L1, Cone, Indicator, Prox, Term, in_cones
from dba_cli.formats.varying import Floats, Ints, Varying, VaryingMatrix

ROOT_SHIFT = 1e-11  # relative to the diagonal: lets a singular Q be factored
CONVEXITY_MARGIN = 1e-9  # on Q with a unit diagonal
# An objective's Q may be indefinite by this much rounding, as a saved covariance matrix is.
SIX_DIGITS = 5e-6


def as_floats(name: str, value: Any) -> Floats:
    """A plain array. What NumPy would convert with a loss is refused."""
    if sp.issparse(value):
        value = value.toarray()
    parts = value if isinstance(value, list | tuple) else [value]
    if any(np.ma.is_masked(part) for part in parts if isinstance(part, np.ma.MaskedArray)):
        raise InputError(f"{name} has masked entries", remedy="Give them values, with .filled(…).")
    try:
        array = np.asarray(value)
        if array.dtype.kind == "c":
            raise TypeError("it is complex")
        return np.asarray(array, dtype=float)
    except (TypeError, ValueError) as error:
        cause = "its rows differ in length" if "inhomogeneous" in str(error) else error
        raise InputError(f"{name} is no array of real numbers: {cause}") from None


def as_vectors(name: str, value: Any) -> Floats:
    """np.matrix has no vectors, so there a single row or column stands for one."""
    array = as_floats(name, value)
    return array.ravel() if isinstance(value, np.matrix) and 1 in array.shape else array


def _as_matrix(name: str, value: Any) -> Any:
    return value if sp.issparse(value) and value.dtype.kind != "c" else as_floats(name, value)


def first_stage(
    c: ArrayLike,
    A: Any = None,
    b: ArrayLike | None = None,
    *,
    lower: ArrayLike = 0.0,
    upper: ArrayLike = np.inf,
    cones: Sequence[Cone] = (),
    Q: Any = None,
    theta: Term | None = None,
    names: Sequence[str] | None = None,
    integer: ArrayLike = False,
) -> Stage:
    """Cost ⟨c, x⟩ + ½⟨x, Qx⟩ + theta(x), rows A x = b, and bounds on the columns outside the cones."""
    if (A is None) != (b is None):
        raise InputError("give both A and b, or neither")
    c = as_vectors("c", c)
    if c.ndim != 1:
        raise InputError("the first stage's c must be a vector")
    n = np.size(c)
    matrix = sp.csr_array((0, n)) if A is None else A
    rhs = np.zeros(0) if b is None else as_vectors("b", b)
    stage = blocks(
        c,
        sp.csr_array((np.size(rhs), 0)),
        matrix,
        rhs,
        [1.0],
        lower=lower,
        upper=upper,
        cones=cones,
        Q=Q,
        theta=theta,
        integer=integer,
    )
    if names is not None and not len(names) == len(set(names)) == n:
        raise InputError(f"names must be {n} different strings")
    return replace(stage, column_names=tuple(names or (f"x{j + 1}" for j in range(n))))


def blocks(
    c: ArrayLike,
    B: Any,
    B_bar: Any,
    b: ArrayLike,
    probability: ArrayLike = 1.0,
    *,
    lower: ArrayLike = 0.0,
    upper: ArrayLike = np.inf,
    cones: Sequence[Cone] = (),
    Q: Any = None,
    diagonal: ArrayLike | None = None,
    theta: Term | None = None,
    integer: ArrayLike = False,
) -> Stage:
    """Blocks of one size with rows B x + B_bar x̄ = b, one for each entry of `probability`.

    A vector is shared, or has one row per block. A matrix is shared, or a list with one per block.
    So is Q, and `diagonal` is a vector that is added to its diagonal.
    `integer` is a mask of the columns that take whole values, or lists them.
    """
    weights = np.atleast_1d(as_vectors("probability", probability))
    count = len(weights)
    if weights.ndim != 1 or count == 0:
        raise InputError("probability must be a vector with one entry per block")
    matrix = _matrix("B_bar or A", B_bar, count)
    m, n = matrix.shape
    in_cone = in_cones(cones, n)
    lows, highs = (
        _vector(name, value, n, count).dense() for name, value in (("lower", lower), ("upper", upper))
    )
    if (np.isfinite(lows) & (lows != 0) | np.isfinite(highs))[:, in_cone].any():
        raise InputError("a column of a cone has a bound", remedy="Give it as theta=Indicator(lower, upper).")
    stage = Stage(
        matrix,
        _matrix("B", B, count),
        _vector("b", b, m, count),
        _vector("c", c, n, count),
        Varying.from_rows(np.where(in_cone, -np.inf, lows)),
        Varying.from_rows(np.where(in_cone, np.inf, highs)),
        weights,
        tuple(cones),
        None,
        _plain(theta),
        None
        if diagonal is None
        else Varying.from_rows(weights[:, None] * _vector("diagonal", diagonal, n, count).dense()),
        row_names=tuple(f"r{i + 1}" for i in range(m)),
        column_names=tuple(f"y{j + 1}" for j in range(n)),
        integers=_integers(integer, n),
    )
    if Q is not None:
        stage = _with_quadratic(stage, Q)
    validate(stage)
    return stage


def _integers(marks: ArrayLike, n: int) -> Ints:
    array = np.asarray(marks)
    if array.dtype == bool and array.shape in ((), (n,)):
        return np.flatnonzero(np.broadcast_to(array, n))
    listed = array.ndim == 1 and (array.dtype.kind in "iu" or not array.size)
    if not listed or ((array < 0) | (array >= n)).any() or len(np.unique(array)) < len(array):
        raise InputError(
            f"integer must be True, False, a mask of {n} booleans, or distinct column numbers from 0 to {n - 1}"
        )
    if array.shape == (n,) and n <= 2 and 0 in array:  # such as [0, 1]
        raise InputError(
            "integer could be a mask or a list of columns", remedy="Give True or False for each column."
        )
    return np.sort(array).astype(np.int64)


def _vector(name: str, value: ArrayLike, size: int, count: int) -> Varying:
    array = (
        as_floats(name, value) if getattr(value, "shape", None) == (count, size) else as_vectors(name, value)
    )
    if array.shape in ((), (size,)):
        return Varying.shared(np.broadcast_to(array, size).copy(), count)
    if array.shape != (count, size):
        raise InputError(f"{name} has shape {array.shape}; expected ({size},) or ({count}, {size})")
    return Varying.from_rows(array)


def _are_matrices(name: str, value: Any) -> bool:
    listed = (
        isinstance(value, list | tuple | np.ndarray)
        and not isinstance(value, np.matrix)
        and np.iterable(value)
    )
    return bool(listed and len(value) and _as_matrix(name, value[0]).ndim == 2)


def _matrix(name: str, value: Any, count: int) -> VaryingMatrix:
    if not _are_matrices(name, value):
        if (matrix := _as_matrix(name, value)).ndim != 2:
            raise InputError(f"{name} must be a matrix or a list of matrices")
        return VaryingMatrix.shared(matrix, count)
    matrices = [sp.coo_array(_as_matrix(name, matrix), dtype=float) for matrix in value]
    shape = matrices[0].shape
    if len(matrices) != count or any(matrix.shape != shape for matrix in matrices):
        raise InputError(f"{name} must list {count} matrices of one shape, one for each probability")
    places = np.concatenate([matrix.row.astype(np.int64) * shape[1] + matrix.col for matrix in matrices])
    pattern, entry = np.unique(places, return_inverse=True)
    values = np.zeros((count, len(pattern)))
    scenario = np.repeat(np.arange(count), [matrix.nnz for matrix in matrices])
    np.add.at(values, (scenario, entry), np.concatenate([matrix.data for matrix in matrices]))
    return VaryingMatrix(shape, *np.divmod(pattern, max(shape[1], 1)), Varying.from_rows(values))


def _with_quadratic(stage: Stage, Q: Any) -> Stage:
    if _are_matrices("Q", Q):
        return stage.with_curvature(_matrix("Q", Q, stage.count))
    Q = _as_matrix("Q", Q)
    if Q.ndim not in (1, 2):
        raise InputError("Q must be a matrix, a list of matrices, or the vector of a diagonal")
    return replace(stage, quadratic=sp.csr_array(sp.diags_array(Q) if Q.ndim == 1 else Q, dtype=float))


def _plain(term: Term | None) -> Term | None:
    if isinstance(term, L1 | Indicator):
        parts: dict[str, Any] = {
            key: as_vectors("theta", part) for key, part in vars(term).items() if not np.isscalar(part)
        }
        return replace(term, **parts)
    return term.checked() if isinstance(term, Prox) else term


def validate(stage: Stage) -> None:
    """Refuse a stage whose parts do not fit together, or that is not convex."""
    if stage.coupling.shape[0] != stage.m:
        raise InputError(f"B has {stage.coupling.shape[0]} rows, but B_bar has {stage.m}")
    finite = {"a matrix": stage.matrix.data, "B": stage.coupling.data, "b": stage.rhs, "c": stage.cost}
    for name, vector in finite.items():
        if not (np.isfinite(vector.base).all() and np.isfinite(vector.values).all()):
            raise InputError(f"{name} holds a NaN or an infinite number")
    for bound, sign in ((stage.lower, 1), (stage.upper, -1)):
        if not ((sign * bound.base < np.inf).all() and (sign * bound.values < np.inf).all()):
            raise InputError("a bound is NaN, or infinite on the wrong side")
    if not (np.isfinite(stage.probability) & (stage.probability >= 0)).all():
        raise InputError("a probability is negative or not a number")
    end = 0
    for cone in sorted(stage.cones, key=lambda cone: cone.start):
        if not cone.is_valid:
            raise InputError(
                f"{cone} is of no known kind or shape",
                remedy="The kinds are soc, rsoc, psd, exp and pow. "
                "The last two have the order 3, and pow has 0 < alpha < 1.",
            )
        if cone.start < end or cone.stop > stage.n:
            raise InputError(f"{cone} overlaps another or leaves the {stage.n} columns")
        end = cone.stop
    if Q := stage.curvature:
        if Q.shape != (stage.n, stage.n):
            raise InputError(f"Q has shape {Q.shape}; expected ({stage.n}, {stage.n})")
        if (place := nonconvex_column(Q.expanded(True) if Q.varies else Q.common, SIX_DIGITS)) is not None:
            where = (
                f"column {stage.column_name(place % stage.n)!r}"
                + f" of block {place // stage.n + 1}" * Q.varies
            )
            raise InputError(f"Q is not convex (not symmetric positive semidefinite) at {where}")
    if stage.ridge and not all(
        ((v >= 0) & (v < np.inf)).all() for v in (stage.ridge.base, stage.ridge.values)
    ):
        raise InputError("Q is not convex: a diagonal entry is negative or not finite")
    _validate_term(stage)


def _validate_term(stage: Stage) -> None:
    term = stage.term
    if term is None:
        return
    if not isinstance(term, Term):
        raise InputError("theta must be an L1, an Indicator or a Prox")
    if not stage.diagonal_quadratic or (
        isinstance(term, Prox) and (stage.quadratic is not None or stage.ridge)
    ):
        raise InputError(
            "this Q and this theta have no joint proximal map in closed form",
            remedy="Give their sum as a Prox.",
        )
    if not isinstance(term, Prox) and any(
        np.shape(part) not in ((), (stage.n,)) for part in vars(term).values()
    ):
        raise InputError(f"theta needs single numbers or vectors of length {stage.n}")
    if isinstance(term, L1) and not np.all(np.isfinite(term.weight) & (np.asarray(term.weight) >= 0)):
        raise InputError("an L1 weight is negative or not finite, so theta is not convex")
    if isinstance(term, Indicator) and not np.all(term.lower <= term.upper):
        raise InputError("the Indicator's box is empty")


def nonconvex_column(Q: sp.csr_array, rounding: float = 0.0) -> int | None:
    """Find a column at which Q is not symmetric positive semidefinite, even if each entry may be off by this share."""
    import qdldl

    diagonal, weight = Q.diagonal(), abs(Q).sum(axis=1)
    bad = ~np.isfinite(weight) | (diagonal < 0) | ((diagonal == 0) & (weight > 0))
    bad |= abs(Q - Q.T).sum(axis=1) > CONVEXITY_MARGIN * weight
    if bad.any():
        return int(np.argmax(bad))
    if (weight <= 2 * diagonal).all():
        return None
    scale = sp.diags_array(1 / np.sqrt(np.where(diagonal > 0, diagonal, 1.0)))
    unit = scale @ Q @ scale
    shifted = sp.csc_array(unit + sp.diags_array(CONVEXITY_MARGIN + rounding * abs(unit).sum(axis=1)))
    try:
        _, pivots, order = qdldl.Solver(shifted).factors()
    except RuntimeError:  # a pivot of exactly zero
        return int(np.argmax(weight > 2 * diagonal))
    return int(order[np.argmax(pivots < 0)]) if (pivots < 0).any() else None


def root_of(Q: sp.csr_array) -> sp.csr_array:
    """A sparse F with FᵀF = Q, for a positive semidefinite Q. If Q is singular, that holds to eleven digits."""
    import qdldl

    used = np.flatnonzero(Q.diagonal() > 0)
    if Q.count_nonzero() == len(used):
        return sp.csr_array(
            (np.sqrt(Q.diagonal()[used]), (np.arange(len(used)), used)), (len(used), Q.shape[0])
        )
    part = Q[used][:, used]
    L, pivots, order = qdldl.Solver(
        sp.csc_array(part + sp.diags_array(ROOT_SHIFT * part.diagonal()))
    ).factors()
    F = sp.csr_array(
        sp.diags_array(np.sqrt(np.maximum(pivots, 0.0))) @ (sp.csc_array(L) + sp.eye_array(len(used))).T
    )
    F = F[pivots > 100 * ROOT_SHIFT * part.diagonal()[order]]
    return sp.csr_array((F.data, used[order][F.indices], F.indptr), (F.shape[0], Q.shape[0]))


def add_quadratic(problem: Problem, weight: float, style: str = "expected") -> Problem:
    """Add (weight/2)‖x‖² as a penalty.

    `expected` weights it by probability and covers the user's columns. `paper` is unweighted and covers
    the slacks too, except those of empty rows.
    """
    if style not in ("expected", "paper"):
        raise InputError(f"unknown quadratic style {style!r}", remedy="Choose expected or paper.")
    if not 0 <= weight < np.inf:
        raise InputError(f"a quadratic weight of {weight} is not convex", remedy="Give --quad a number ≥ 0.")
    if weight == 0:
        return problem

    def penalised(stage: Stage) -> Stage:
        if isinstance(stage.term, Prox):
            raise InputError("a quadratic cannot be added to a Prox", remedy="Make it part of the Prox.")
        diagonal = np.full(stage.n, float(weight))
        if style == "expected":
            diagonal[len(stage.column_names) or stage.n :] = 0.0
            if stage.own_quadratic:
                ridge = stage.diagonals()[1].dense() + np.outer(stage.probability, diagonal)
                return replace(stage, ridge=Varying.from_rows(ridge))
            added = sp.csr_array(sp.diags_array(diagonal))
            return replace(stage, quadratic=added if stage.quadratic is None else stage.quadratic + added)
        rows, columns = stage.matrix.rows, stage.matrix.columns
        entries = np.bincount(np.concatenate([rows, stage.coupling.rows]), minlength=stage.m)
        diagonal[np.intersect1d(columns[entries[rows] == 1], stage.slacks)] = 0.0
        old = stage.diagonals()[1]
        return replace(stage, ridge=Varying(old.base + diagonal, old.index, old.values + diagonal[old.index]))

    groups = tuple(penalised(group) for group in problem.groups)
    # The facility data no longer describes the costs.
    return replace(problem, first=penalised(problem.first), groups=groups, facilities=None)

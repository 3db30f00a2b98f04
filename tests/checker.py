"""Answers checked with dense arrays and with other solvers. Nothing here comes from dba's solver."""

import clarabel
import highspy
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp

from dba_cli import L1, Indicator


def close(value, expected, tolerance=2e-4):
    return value == pytest.approx(expected, abs=tolerance * (1 + abs(expected)))


def _row(vector, i):
    values = vector.base.copy()
    values[vector.index] = vector.values[i]
    return values


def _matrix(matrix, i):
    dense = np.zeros(matrix.shape)
    dense[matrix.rows, matrix.columns] = _row(matrix.data, i)
    return dense


def _unrotated(x):
    """2uv ≥ ‖w‖² says that ((u + v)/√2, (u − v)/√2, w) lies in the second-order cone."""
    return np.concatenate([[(x[0] + x[1]) / np.sqrt(2), (x[0] - x[1]) / np.sqrt(2)], x[2:]])


class Dense:
    """min c·x + ½xQx + weight·|x| with A x = b, lower ≤ x ≤ upper, low ≤ x ≤ high, and cones."""

    def __init__(self, problem):
        self.problem = problem
        parts = [(stage, i) for stage in problem.stages for i in range(stage.count)]
        self.A = scipy.linalg.block_diag(*(_matrix(s.matrix, i) for s, i in parts))
        self.A[problem.first.m :, : problem.first.n] = np.vstack(
            [_matrix(s.coupling, i) for s, i in parts[1:]]
        )
        self.b, self.lower, self.upper = (
            np.concatenate([_row(getattr(s, name), i) for s, i in parts])
            for name in ("rhs", "lower", "upper")
        )
        self.c = np.concatenate([s.probability[i] * _row(s.cost, i) for s, i in parts])
        squares, terms, self.cones, start = [], [], [], 0
        for s, i in parts:
            Q = np.zeros((s.n, s.n)) if s.quadratic is None else s.probability[i] * s.quadratic.toarray()
            Q = Q + s.probability[i] * _matrix(s.own_quadratic, i) if s.own_quadratic else Q
            squares.append(Q + (np.diag(_row(s.ridge, i)) if s.ridge else 0))
            box = s.term if isinstance(s.term, Indicator) else Indicator(-np.inf, np.inf)
            weight = s.probability[i] * s.term.weight if isinstance(s.term, L1) else 0.0
            terms.append([np.broadcast_to(part, s.n) for part in (weight, box.lower, box.upper)])
            self.cones += [
                (cone.kind, cone.order, start + np.arange(cone.start, cone.stop)) for cone in s.cones
            ]
            start += s.n
        self.Q = scipy.linalg.block_diag(*squares)
        self.weight, self.low, self.high = map(np.concatenate, zip(*terms))

    def value(self, x):
        return (
            self.problem.sense * (self.c @ x + x @ self.Q @ x / 2 + self.weight @ np.abs(x))
            + self.problem.constant
        )

    def optimum(self):
        """By Clarabel, with t ≥ |x| for the ℓ1 term."""
        n = len(self.c)
        eye, zero = np.eye(n), np.zeros((n, n))
        lower, upper = np.maximum(self.lower, self.low), np.minimum(self.upper, self.high)
        below, above = np.isfinite(upper), np.isfinite(lower)
        x = np.hstack([eye, zero])
        rows = [self.A @ x, x[below], -x[above], np.hstack([eye, -eye]), np.hstack([-eye, -eye])]
        b = np.concatenate([self.b, upper[below], -lower[above], np.zeros(2 * n)])
        cones = [clarabel.ZeroConeT(len(self.b)), clarabel.NonnegativeConeT(len(b) - len(self.b))]
        for kind, order, columns in self.cones:
            if kind == "psd":
                place = {pair: k for k, pair in enumerate(zip(*np.triu_indices(order)))}
                columns = columns[[place[i, j] for j in range(order) for i in range(j + 1)]]
            rows.append(-(_unrotated(x[columns]) if kind == "rsoc" else x[columns]))
            cones.append(
                clarabel.PSDTriangleConeT(order) if kind == "psd" else clarabel.SecondOrderConeT(order)
            )
        A, settings = np.vstack(rows), clarabel.DefaultSettings()
        settings.verbose = False
        P = sp.csc_matrix(np.triu(scipy.linalg.block_diag(self.Q, zero)))
        cost = np.concatenate([self.c, self.weight + 1e-9])
        answer = clarabel.DefaultSolver(
            P, cost, sp.csc_matrix(A), np.pad(b, (0, len(A) - len(b))), cones, settings
        ).solve()
        assert str(answer.status) in ("Solved", "AlmostSolved")
        return self.value(np.array(answer.x)[:n])

    def inside(self, x, slack):
        for kind, order, columns in self.cones:
            if kind != "psd":
                own = _unrotated(x[columns]) if kind == "rsoc" else x[columns]
                assert own[0] >= np.linalg.norm(own[1:]) - slack
            else:
                matrix = np.zeros((order, order))
                matrix[np.triu_indices(order)] = x[columns]
                matrix = (matrix + matrix.T) / np.where(np.eye(order), 2, np.sqrt(2))
                assert np.linalg.eigvalsh(matrix)[0] >= -slack
        assert (x >= np.maximum(self.lower, self.low) - slack).all()
        assert (x <= np.minimum(self.upper, self.high) + slack).all()


def flat(point, name):
    return np.concatenate(
        [(np.zeros_like(p.x) if getattr(p, name) is None else getattr(p, name)).ravel() for p in point]
    )


def check_answer(problem, result, expected=None, tol=1e-5):
    """The point is feasible and stationary, is worth what the result says, and that is the optimum."""
    assert result.status == "optimal"
    dense = Dense(problem)
    x, y, z, v = (flat(result.point, name) for name in "xyzv")
    rounding = 1e-14 * np.linalg.norm(abs(y) @ abs(dense.A))  # of this check itself
    assert np.linalg.norm(dense.A @ x - dense.b) <= 2 * tol * (1 + np.linalg.norm(dense.b))
    assert (
        np.linalg.norm(dense.A.T @ y + z + v - dense.Q @ x - dense.c)
        <= 2 * tol * (1 + np.linalg.norm(dense.c)) + rounding
    )
    dense.inside(x, 5 * tol * (1 + np.linalg.norm(x) + np.linalg.norm(v)))
    assert close(result.objective, dense.value(x), 1e-9)
    assert close(result.objective, dense.optimum() if expected is None else expected, 20 * tol)


def highs_optimum(path):
    highs = highspy.Highs()
    highs.setOptionValue("output_flag", False)
    highs.setOptionValue("dual_feasibility_tolerance", 1e-10)  # probabilities make some costs tiny
    assert highs.readModel(str(path)) != highspy.HighsStatus.kError
    highs.run()
    assert highs.getModelStatus() == highspy.HighsModelStatus.kOptimal
    return highs.getInfo().objective_function_value


def engines(result):
    return [phase.name for phase in result.phases if phase.name not in ("exact", "vertex")]

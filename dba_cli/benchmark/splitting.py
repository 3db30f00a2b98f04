"""The extensive form without dense columns, on which the orderings of general solvers stall."""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from dba_cli.formats.extensive import Extensive
from dba_cli.formats.problem import Problem

SCENARIOS_PER_COPY = 64


def split_form(form: Extensive, problem: Problem) -> Extensive:
    """Each bunch of scenarios gets its own copy of the linking columns, tied to the original by equalities."""
    A, (m, n) = form.A.tocoo(), form.A.shape
    sizes = np.repeat([group.m for group in problem.groups], [group.count for group in problem.groups])
    bunch = np.full(m, -1)
    bunch[problem.first.m : form.term_rows] = np.repeat(np.arange(len(sizes)) // SCENARIOS_PER_COPY, sizes)
    in_block = bunch[A.row] >= 0
    pairs, pair = np.unique(bunch[A.row[in_block]] * n + A.col[in_block], return_inverse=True)
    copied = np.bincount(pairs % n, minlength=n)[pairs % n] > 1
    columns, originals = A.col.astype(np.int64), (pairs % n)[copied]
    columns[in_block] = np.where(copied, n + np.cumsum(copied) - 1, pairs % n)[pair]
    extra = len(originals)
    ties, ones, Q = m + np.arange(extra), np.ones(extra), form.Q.copy()
    places = np.concatenate([A.row, ties, ties]), np.concatenate([columns, originals, n + np.arange(extra)])
    Q.resize((n + extra, n + extra))
    return replace(
        form,
        A=sp.csr_array((np.concatenate([A.data, ones, -ones]), places), (m + extra, n + extra)),
        row_lower=np.append(form.row_lower, 0 * ones),
        row_upper=np.append(form.row_upper, 0 * ones),
        c=np.append(form.c, 0 * ones),
        Q=Q,
        lower=np.append(form.lower, -np.inf * ones),
        upper=np.append(form.upper, np.inf * ones),
    )

"""LPs whose optimum rests on a quantity far below the tolerances. The optima are known by construction."""

import numpy as np

from dba_cli import Problem, blocks, first_stage


def halved_and_doubled(down, up):
    """Rows uₖ₊₁ ≥ uₖ/2 and then uₖ₊₁ ≥ 2uₖ with their slacks, and the last u as the cost."""
    eye = np.eye(down + up + 1)
    W = np.hstack([eye - np.diag([0.5] * down + [2.0] * up, -1), -eye])
    return W, np.pad(eye[-1], (0, len(eye)))


def chain_lp(seed, scenarios=None, masked=False):
    """A problem and its optimum. A quantity shrinks along a chain of rows by up to 1e15, and grows back.

    With an odd seed its price does. Some chains have only the entries 1 and −1, and no scaling evens them out.
    `masked` adds a row of ordinary size to all others, so that the chain is a difference of large numbers.
    """
    rng, sense = np.random.default_rng(seed), -1 if seed % 2 else 1
    ratio, unit_entries = rng.choice([2, 3, 10]), rng.random() < 0.4
    steps, count = max(int(rng.uniform(3, 15) / np.log10(ratio)), 1), scenarios or rng.integers(1, 20)
    factors = np.repeat([-sense, sense], steps)
    rows, n = [{0: 1}], 2 * steps + 1  # the links u₀ to uₙ come first
    for k, grows in enumerate(factors > 0):
        copies = [k + (not grows)]  # of the link that the ratio multiplies
        if unit_entries and ratio < 10:
            rows += [{copies[0]: 1, n + i: -1, "equal": 1} for i in range(ratio - 1)]
            copies, n = [*copies, *range(n, n + ratio - 1)], n + ratio - 1
        many = dict.fromkeys(copies, ratio / len(copies))
        rows.append({k + 1: 1} | {j: -a for j, a in many.items()} if grows else many | {k: -1})
    equal = np.array([bool(row.pop("equal", 0)) for row in rows] + [True])
    rows.append({n: 1})  # an unrelated quantity, which sets the typical size
    W, B = np.zeros((len(rows), n + 1)), np.eye(len(rows), 1)
    for i, row in enumerate(rows):
        W[i, list(row)] = list(row.values())
    source, other = rng.uniform(1, 3, count), 10.0 ** rng.integers(-2, 4)
    source *= (np.arange(count) == count // 2) if rng.random() < 0.3 else 1.0
    b, c = np.zeros((count, len(rows))), np.zeros(n + 1 + np.sum(~equal))
    b[:, 0], b[:, -1], c[2 * steps], c[n] = source, other, sense, 1 / other
    if masked:
        W[:-1] += W[-1]
        b[:, :-1] += other
    W = np.hstack([W, -sense * np.eye(len(rows))[:, ~equal]])
    group = blocks(c, B, W, b, np.full(count, 1 / count))
    return Problem(first_stage([2.0], upper=1.0), group), 1 + sense * source.mean()

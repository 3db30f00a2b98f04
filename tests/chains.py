"""LPs whose optimum rests on a quantity far below the tolerances. The optima are known by construction."""

import numpy as np
from scipy.linalg import block_diag

from dba_cli import Problem, blocks, first_stage

DISGUISES = ("shifted", "mixed", "mirrored", "capped", "boxed", "free", "lone", "first")


def linked(powers, sense=1):
    """Rows uₖ₊₁ ≥ 2^powerₖ uₖ with their slacks, and the last u as the cost. A sense of −1 mirrors both."""
    eye = np.eye(len(powers) + 1)
    W = np.hstack([eye - np.diag(2.0 ** np.asarray(powers), -1), -sense * eye])
    return W, np.pad(sense * eye[-1], (0, len(eye)))


def halved_and_doubled(down, up):
    return linked([-1] * down + [1] * up)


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


def disguised_chain(seed, scenarios=None, disguises=None):
    """A `chain_lp` in some of these disguises, all in exact numbers. It is always shifted or mixed.

    shifted: the columns count from other bounds than 0     mixed: each row is added to or taken from another
    mirrored: some columns change their sign                capped, boxed: rows or bounds limit the links
    free: the links have no lower bound                     lone: the other scenarios' ratios are all 1
    first: the chain is in the first stage
    """
    rng, sense = np.random.default_rng([seed, 1]), -1 if seed % 2 else 1
    if disguises is None:
        disguises = {DISGUISES[rng.integers(2)], *(name for name in DISGUISES if rng.random() < 0.25)}
    plain = chain_lp(seed, scenarios)[0]
    (group,), count = plain.groups, plain.scenarios
    W, B = np.repeat([group.matrix.common.toarray()], count, axis=0), group.coupling.common.toarray()
    b, c = np.ceil(8 * group.rhs.dense()) / 8, group.cost.base.copy()
    links, sources = np.flatnonzero(W[0, -1])[0], b[:, 0]
    c[links] = 1 / b[0, -1]
    if "lone" in disguises and np.abs(W).max() > 1:
        others = np.arange(count) != count // 2
        W[others] = np.sign(W[others])
    if "capped" in disguises and sense > 0:  # with the other sense the links grow first
        W = np.pad(W, ((0, 0), (0, links), (0, links)))
        W[:, -links:, :links] = W[:, -links:, -links:] = np.eye(links)
        B, c = np.pad(B, ((0, links), (0, 0))), np.pad(c, (0, links))
        b = np.pad(b, ((0, 0), (0, links)), constant_values=4.0)
    m, n = W.shape[1:]
    lower, upper, constant = np.zeros(n), np.full(n, np.inf), 0.0
    if "boxed" in disguises and sense > 0:
        upper[:links] = 8
    if "free" in disguises:
        lower[1:links] = -np.inf
    if "shifted" in disguises:
        shift = rng.integers(1, 5, n)
        b, lower, upper, constant = b + W @ shift, lower + shift, upper + shift, -c @ shift
    if "mirrored" in disguises:
        sign = rng.choice([-1, 1], n)
        W, c, (lower, upper) = W * sign, c * sign, np.sort([lower * sign, upper * sign], axis=0)
    if "mixed" in disguises:
        mix, order = np.eye(m), rng.permutation(m)
        mix[order[1:], order[rng.integers(np.arange(1, m))]] = rng.choice([-1, 1], m - 1)
        W, B, b = mix @ W, mix @ B, b @ mix.T
    if "first" in disguises:
        which, bounds = count // 2, {"lower": np.append(lower, 0), "upper": np.append(upper, 1)}
        first = first_stage(np.append(c, 2), np.hstack([W[which], B]), b[which], **bounds)
        group = blocks([0.0], np.zeros((1, n + 1)), [[1.0]], np.ones((count, 1)), group.probability)
        return Problem(first, group, constant=constant), 1 + sense * sources[which]
    group = blocks(c, B, list(W), b, group.probability, lower=lower, upper=upper)
    return Problem(plain.first, group, constant=constant), 1 + sense * sources.mean()


def crowded_chain(seed, scenarios=None):
    """A shifted chain in some of the scenarios. In the others the ratios take turns, so that nothing gets small."""
    rng, sense = np.random.default_rng([seed, 2]), -1 if seed % 2 else 1
    steps, count = rng.integers(15, 35), scenarios or rng.integers(3, 100)
    with_chain = rng.permutation(count) < np.ceil(count * rng.beta(0.5, 0.5))
    turns = rng.integers(-2, 3, (rng.choice([1, 4, count]), steps))
    turns, sources = turns[rng.integers(len(turns), size=count)], rng.integers(8, 24, count) / 8
    return _problem(*_chains_among_turns(turns, with_chain, sources, sense)), sense * (1 + sources.mean())


def buried_chain(seed, scenarios=None, decoys=None, crumbs=0, pinned=False, copies=1):
    """A shifted chain in one scenario, which is hard to tell from the others.

    Some scenarios have no source, unrelated rows make all look unusual, and a rounded number leaves a residual
    in most of them, or in `decoys` of them. With `crumbs`, the others have that many demands of all small sizes.
    With `pinned`, all have the same matrix, and bounds hold the links still in the others.
    Each plain scenario is split into `copies`, which differ in the scale of a row.
    """
    rng, sense = np.random.default_rng([seed, 3]), -1 if seed % 2 else 1
    steps, count, noise = rng.integers(15, 50), scenarios or rng.integers(5, 40), crumbs or 30
    with_chain = rng.permutation(count) == 0
    sources = rng.integers(8, 24, count) / 8 * (with_chain | (rng.random(count) < 0.6))
    sources *= with_chain | (not pinned)
    W, b, c = _chains_among_turns(rng.integers(-2, 3, (count, steps)), with_chain | pinned, sources, sense)
    demand = rng.integers(-8, 9, (count, noise)) / 4 * (rng.random((count, noise)) < rng.random((count, 1)))
    if crumbs:
        sizes = 2.0 ** (rng.integers(0, 8, (count, 1)) - np.arange(noise) % 30)
        demand = rng.choice([-1, 1], (count, noise)) * sizes * ~with_chain[:, None]
    total = rng.integers(7, 30, count)
    W = [block_diag(own, np.kron([1, -1], np.eye(noise)), [[3, 3], [1, 1]]) for own in W]
    b = np.column_stack([b, demand, total, np.round(total / 3, rng.integers(6, 8 if crumbs else 17))])
    if decoys:
        b[:, -2:] = 9, 3
        b[np.flatnonzero(~with_chain)[:decoys], -2:] = 10, 3.333333
    c = np.concatenate([c, np.full(2 * noise, 1 / 64), [0, 0]])
    upper = np.where(np.outer(pinned & ~with_chain, np.arange(len(c)) <= 2 * steps), 1.0, np.inf)
    optimum = sense * (1 + sources.mean()) + (2 * noise + np.abs(demand).sum() / count) / 64
    shares = np.where(with_chain | (b[:, -2] == 10), 1, copies)
    origin, copy = np.repeat(np.arange(count), shares), np.concatenate([np.arange(k) for k in shares])
    scales = 1.0 + np.eye(b.shape[1])[-3 - copy] * (copy[:, None] > 0)
    W = [scale[:, None] * W[k] for k, scale in zip(origin, scales)]
    return _problem(W, scales * b[origin], c, upper[origin], 1 / count / shares[origin]), optimum


def _chains_among_turns(turns, with_chain, sources, sense):
    powers = np.kron(turns, [1, -1])
    powers[with_chain] = np.repeat([-sense, sense], turns.shape[1])
    W, costs = zip(*(linked(row, sense) for row in powers))
    return list(W), np.sum(W, axis=2) + np.outer(sources, np.eye(len(W[0]))[0]), costs[0]


def _problem(W, b, c, upper=np.inf, weights=None):
    weights = np.full(len(b), 1 / len(b)) if weights is None else weights
    group = blocks(c, np.zeros((b.shape[1], 1)), W, b, weights, lower=1.0, upper=upper)
    return Problem(first_stage([1.0]), group)

"""Two-stage conic programs with equally likely scenarios. Each is one flat model, so its blocks have to be found."""

import numpy as np
import scipy.sparse as sp
from numpy.random import Generator

from dba_cli.formats.errors import InputError
from dba_cli.formats.flat.program import FlatModel
from dba_cli.generators.affine import Affine, Sketch, joined

CUSTOMERS, FACTORS = 5, 5


def weber(model: Sketch, size: int, count: int, rng: Generator) -> None:
    """Depots lie along a trunk line. Once the customers are known, a relay is placed between them and each depot."""
    towns = rng.uniform(0, 10, (size, 2))
    depot, trunk = model.columns("depot", (size, 2)), model.columns("trunk", (size - 1,))
    relay = model.columns("relay", (count, size, 2))
    length = model.columns("length", (1 + CUSTOMERS, count, size))
    model.norm_at_most(depot[1:] - depot[:-1], trunk)
    model.norm_at_most(relay - depot, length[0])
    model.costs += [0.3 * trunk, 2 / count * length[0]]
    for k in range(1, 1 + CUSTOMERS):
        model.norm_at_most(relay - (towns + rng.normal(0, 1.5, (count, size, 2))), length[k])
        model.costs.append(rng.uniform(0.5, 1.5, (count, size)) / count * length[k])


def feeder(model: Sketch, size: int, count: int, rng: Generator) -> None:
    """Generators are sized on a radial feeder. The recourse is the branch-flow relaxation of Farivar and Low."""
    parent = np.array([0, *(rng.integers(max(0, bus - 3), bus) for bus in range(1, size))])
    inner, shape = np.arange(size) > 0, (count, size)  # line 0 comes from the substation, whose voltage is 1
    feeds = (parent == np.arange(size)[:, None]) & inner
    resistance, reactance = rng.uniform(0.1, 0.4, size) / size, rng.uniform(0.1, 0.3, size) / size
    load = rng.uniform(0.5, 1.5, shape) * rng.uniform(0.4, 1.6, (count, 1)) / size
    available, capacity = rng.uniform(0.3, 1, (count, 1)), model.columns("capacity", (size,), 0)
    active, reactive, current = (model.columns(name, shape) for name in ("active", "reactive", "current"))
    voltage = model.columns("voltage", shape, 0.95**2, 1.05**2)
    made, shed = model.columns("made", shape, 0), model.columns("shed", shape, 0, load)
    sending = voltage[:, parent] * inner + ~inner
    model.zero(active - resistance * current - (active[:, None] * feeds).sum() + made + shed - load)
    model.zero(reactive - reactance * current - (reactive[:, None] * feeds).sum() + 0.4 * (shed - load))
    drop = 2 * (resistance * active + reactance * reactive) - (resistance**2 + reactance**2) * current
    model.zero(sending - voltage - drop)
    model.nonnegative(available * capacity - made)
    legs = (2 * active, 2 * reactive, current - sending)
    model.norm_at_most(joined(*(leg[..., None] for leg in legs)), current + sending)
    model.costs += [
        rng.uniform(0.5, 1, size) * capacity,
        active[:, 0] * (1 / count),
        (0.6 * made + 20 * shed) * (1 / count),
    ]


def _transposed(matrices: Affine) -> Affine:
    j, i = np.indices(matrices.shape[:-3:-1])
    return matrices[..., i, j]


def _times(left: np.ndarray, right: Affine) -> Affine:
    return (left[..., :, None, :] * _transposed(right)[..., None, :, :]).sum()


def lyapunov(model: Sketch, size: int, count: int, rng: Generator) -> None:
    """H₂ state feedback for random plants, with a gain for each and one Lyapunov matrix for all."""
    inputs, eye = size // 2, np.eye(size)
    nominal, B = rng.normal(size=(size, size)) / np.sqrt(size), rng.normal(size=(size, inputs))
    A = nominal - eye / 2 + 0.15 * rng.normal(size=(count, size, size)) / np.sqrt(size)
    X = model.symmetric("X", (), size)
    Y = model.columns("Y", (count, inputs, size))
    Z = model.symmetric("Z", (count,), inputs)
    flow = _times(A, X) + _times(B, Y)
    model.semidefinite((flow + _transposed(flow) + eye) * -1)
    model.semidefinite(joined(_transposed(joined(Z, Y)), _transposed(joined(_transposed(Y), X))))
    model.costs += [X * eye, Z * (np.eye(inputs) / count)]


def wasserstein(model: Sketch, size: int, count: int, rng: Generator) -> None:
    """The distributionally robust mean-CVaR portfolio of Mohajerin Esfahani and Kuhn, with returns of at least −1."""
    grade, radius, aversion, tail = np.arange(1, size + 1) / size, 0.01, 10.0, 0.2
    market = rng.normal(0, 0.02, (count, 1))
    returns = np.maximum(market + rng.normal(0.3 * grade, 0.25 * grade, (count, size)), -1)
    weight = model.columns("weight", (size,), 0)
    threshold = model.columns("var", ())
    price = model.columns("price", ())
    worst = model.columns("worst", (count,))
    model.zero(weight.sum() - 1)
    for k, beyond in enumerate((0.0, aversion / tail)):  # the two pieces of the loss
        dual = model.columns(f"support{k}", (count, size), 0)
        loss = (aversion - beyond) * threshold - (1 + beyond) * (returns * weight).sum()
        model.nonnegative(worst - loss - (dual * (1 + returns)).sum())
        model.norm_at_most(dual - (1 + beyond) * weight, price)
    model.costs += [radius * price, worst * (1 / count)]


def rebalance(model: Sketch, size: int, count: int, rng: Generator) -> None:
    """Assets are held, and then traded at a fee for a mean-variance portfolio. Each scenario has its own covariance."""
    exposure, blocks = rng.normal(0, 0.1, (size, FACTORS)), []
    for _ in range(count):
        own = exposure * rng.uniform(0.5, 2) + rng.normal(0, 0.03, exposure.shape)
        blocks.append(own @ own.T + np.diag(rng.uniform(0.01, 0.05, size)))
    mean = rng.uniform(0.02, 0.1, size) + rng.normal(0, 0.03, (count, size))
    held = model.columns("held", (size,), 0)
    bought, sold, after = (model.columns(name, (count, size), 0) for name in ("bought", "sold", "after"))
    for row in (held.sum() - 1, after.sum() - 1, held + bought - sold - after):
        model.zero(row)
    model.costs.append((bought + sold - 100 * mean * after) * (1 / count))
    model.Q = sp.bsr_array((600 / count * np.array(blocks), np.arange(count), np.arange(count + 1)))


CONIC_SHAPES = {shape.__name__: shape for shape in (weber, feeder, lyapunov, wasserstein, rebalance)}


def conic_model(shape: str, size: int, scenarios: int, seed: int) -> FlatModel:
    if size < 2:
        raise InputError(f"{shape} needs a size of at least 2")
    CONIC_SHAPES[shape](model := Sketch(), size, scenarios, np.random.default_rng(seed))
    return model.model(f"{shape}_{size}_{scenarios}")

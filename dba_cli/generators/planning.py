"""Planning models in shapes that the public test sets lack. Their build decisions are continuous.

Numbers are drawn one by one from Python's own generator, whose stream is the same in every version, and rounded as
data files would be.
"""

import math
import random
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from dba_cli.formats.problem import Problem
from dba_cli.formats.varying import Floats
from dba_cli.generators.builder import Builder, Family, Numbers, Random, Term, two_stages

CREWS = 60


def _draws(shape: tuple[int, ...], digits: int, draw: Callable[..., float]) -> Floats:
    """`draw` gets each place's indices, the last one changing fastest."""
    return np.reshape([round(draw(*place), digits) for place in np.ndindex(shape)], shape).astype(float)


def _day(hour: int) -> float:
    return math.sin(hour * math.pi / 12)


def _store(second: Builder, hours: int, size: float) -> tuple[Family, list[Term]]:
    """A store that starts empty: its levels, and its terms in each hour's balance."""
    charge, draw = second.columns("charge", (hours,)), second.columns("draw", (hours,))
    level = second.columns("level", (hours,), upper=size)
    carried = Term(level.at(slice(-1)), -1, np.arange(1, hours))
    second.rows("store", (hours,), [Term(level), carried, Term(charge, -0.9), Term(draw, 1.1)], "=", 0)
    return level, [Term(draw), Term(charge, -1)]


def _hourly_demand(second: Builder, hours: int, supply: list[Term], r: random.Random) -> None:
    demand = _draws((second.count, hours), 2, lambda _, hour: 100 + 30 * _day(hour) + r.gauss(0, 10))
    second.rows("demand", (hours,), supply, ">=", Random(demand))


def storage(first: Builder, second: Builder, hours: int, r: random.Random) -> None:
    """Size a generator and a battery: two linking columns, and long blocks that are coupled in time."""
    generator = first.columns("build_generator", (), 8 * hours)
    battery = first.columns("build_battery", (), hours / 2)
    first.rows("budget", (), [Term(generator), Term(battery, 0.1)], "<=", 1000)
    make = second.columns("make", (hours,), _draws((hours,), 3, lambda hour: 30 + 10 * _day(hour)))
    level, stored = _store(second, hours, np.inf)
    _hourly_demand(second, hours, [Term(make), Term(second.columns("shed", (hours,), 500)), *stored], r)
    second.rows("limit", (hours,), [Term(make), Term(generator, -1)], "<=", 0)
    second.rows("full", (hours,), [Term(level), Term(battery, -1)], "<=", 0)


def commit(first: Builder, second: Builder, hours: int, r: random.Random) -> None:
    """Buy ahead for each hour, then run a store: many linking columns, and blocks that are coupled in time."""
    order = first.columns(
        "build_order", (hours,), _draws((hours,), 3, lambda hour: 30 + 10 * _day(hour) + r.random())
    )
    first.rows("budget", (), [Term(order)], "<=", 110 * hours)
    spot = second.columns("spot", (hours,), 100)
    _hourly_demand(second, hours, [Term(order), Term(spot), *_store(second, hours, 200)[1]], r)


def newsvendor(first: Builder, second: Builder, products: int, r: random.Random) -> None:
    """Stock products under one budget: many linking columns, and blocks that fall apart."""
    cost, price = _draws((products, 2), 3, lambda _, sold: r.uniform(3, 5) if sold else r.uniform(1, 2)).T
    stock, sell = first.columns("build_stock", (products,), cost), second.columns("sell", (products,), -price)
    first.rows("budget", (), [Term(stock)], "<=", 90 * products)
    second.rows("stock", (products,), [Term(sell), Term(stock, -1)], "<=", 0)
    demand = _draws((second.count, products), 2, lambda *_: r.uniform(50, 150))
    second.rows("demand", (products,), [Term(sell)], "<=", Random(demand))


def shifts(first: Builder, second: Builder, tasks: int, r: random.Random) -> None:
    """Hire crews, of which three can serve each task: a few long columns in each block."""
    crew, work = first.columns("build_crew", (CREWS,), tasks / 100), second.columns("work", (CREWS,))
    first.rows("budget", (), [Term(crew)], "<=", 500)
    second.rows("crew", (CREWS,), [Term(work), Term(crew, -1)], "<=", 0)
    able, rate = np.transpose(
        [[(k, r.randint(1, 9)) for k in r.sample(range(CREWS), 3)] for _ in range(tasks)]
    )
    demand = _draws((second.count, tasks), 0, lambda *_: r.randint(10, 90))
    short = second.columns("short", (tasks,), 1)
    second.rows("demand", (tasks,), [Term(work.at(able), rate), Term(short)], ">=", Random(demand))


def warehouses(first: Builder, second: Builder, sites: int, r: random.Random) -> None:
    """Open sites for two and a half times as many customers: many scenarios of a transport problem."""
    customers = sites * 5 // 2
    places = [(r.uniform(0, 100), r.uniform(0, 100)) for _ in range(sites + customers)]
    rent, room = np.transpose(
        [(round(r.uniform(3e4, 5e4), -2), round(r.uniform(900, 1500), -1)) for _ in range(sites)]
    )
    site = first.columns("build_site", (sites,), rent, upper=1, integer=True)
    first.rows("sites", (), [Term(site)], "<=", sites * 2 // 3)
    distance = _draws((sites, customers), 1, lambda i, j: math.dist(places[i], places[sites + j]))
    ship, lost = second.columns("ship", distance.shape, distance), second.columns("lost", (customers,), 400)
    second.rows("capacity", (sites,), [Term(ship, 1, np.arange(sites)[:, None]), Term(site, -room)], "<=", 0)
    usual = [round(r.uniform(50, 200)) for _ in range(customers)]
    markets = (r.lognormvariate(0, 0.15) for _ in range(second.count))
    demand = [[round(mean * market * r.lognormvariate(0, 0.25), 1) for mean in usual] for market in markets]
    second.rows("demand", (customers,), [Term(ship), Term(lost)], "=", Random(demand))


def _weather(hours: int, year: float, r: random.Random) -> list[list[tuple[float, float, float, float]]]:
    """By node and hour: demand, the price of gas, and the yields of wind and sun."""
    growth = r.gauss(1, 0.08)
    price = 70 * r.lognormvariate(0, 0.35)
    windy = r.gauss(0, 0.8)
    sunny = r.uniform(0.3, 1)
    nodes: list[list[tuple[float, float, float, float]]] = []
    for node, peak in enumerate((300, 450, 350, 250, 1200)):
        nodes.append([])
        gust = 0.0
        for hour in range(hours):
            gust = 0.9 * gust + r.gauss(0, 0.3)
            demand = peak * growth * (0.72 + 0.25 * _day(hour - 10)) * r.gauss(1, 0.03)
            wind = 1 / (1 + math.exp(0.3 + 0.2 * node - windy - gust))
            sun = max(0, _day(hour - 6)) * sunny * (0.7 + 0.06 * node)
            nodes[-1].append((round(demand, 1), round(price * year, 2), round(wind, 3), round(sun, 3)))
    return nodes


def energy(first: Builder, second: Builder, hours: int, r: random.Random) -> None:
    """Expand plants, batteries and lines on five nodes, under random demand, weather and gas price."""
    (tails, heads), grid, year = np.array([[0, 1, 2, 3, 0, 1], [4, 4, 4, 4, 2, 3]]), (5, hours), 8760 / hours
    demand, price, wind, sun = np.array([_weather(hours, year, r) for _ in range(second.count)]).transpose(
        3, 0, 1, 2
    )
    kinds: dict[str, tuple[float, Numbers, Numbers]] = {
        "gas": (75e3, Random(price), -0.95),
        "wind": (125e3, 0, Random(-wind)),
        "solar": (55e3, 0, Random(-sun)),
    }
    plant = {kind: first.columns(f"build_{kind}", (5,), rent, 2500) for kind, (rent, _, _) in kinds.items()}
    battery = first.columns("build_battery", (5,), 22e3, 4000)
    line = first.columns("build_line", (6,), 1.2e7, 1, integer=True)
    site = first.columns("build_site", (3,), 1.5e7, 1, integer=True)
    first.rows("site", (3,), [Term(plant["gas"].at(slice(2, None))), Term(site, -1200)], "<=", 0)
    first.rows("land", (), [Term(plant["wind"].at(4)), Term(plant["solar"].at(4))], "<=", 200)

    def hourly(family: Family) -> Family:
        return family.at(slice(None), None)

    flow = second.columns("flow", (6, hours), lower=-np.inf)
    for name, sign in ("line_out", 1), ("line_back", -1):
        second.rows(name, (6, hours), [Term(flow, sign), Term(hourly(line), -500)], "<=", 100)
    supply = [
        Term(flow, sign, ends[:, None] * hours + np.arange(hours)) for sign, ends in ((-1, tails), (1, heads))
    ]
    for kind, (_, cost, factor) in kinds.items():
        supply.append(Term(second.columns(kind, grid, cost)))
        second.rows(f"limit_{kind}", grid, [supply[-1], Term(hourly(plant[kind]), factor)], "<=", 0)
    charge, draw, level = (second.columns(name, grid) for name in ("charge", "draw", "level"))
    earlier = level.at(slice(None), np.arange(hours) - 1)
    second.rows(
        "store", grid, [Term(level), Term(earlier, -1), Term(charge, -0.92), Term(draw, 1.087)], "=", 0
    )
    second.rows("full", grid, [Term(level), Term(hourly(battery), -1)], "<=", 0)
    second.rows("power", grid, [Term(charge), Term(draw), Term(hourly(battery), -0.25)], "<=", 0)
    shed = second.columns("shed", grid, 5000 * year)
    second.rows("demand", grid, [*supply, Term(draw), Term(charge, -1), Term(shed)], "=", Random(demand))


SHAPES = {shape.__name__: shape for shape in (energy, storage, commit, newsvendor, shifts, warehouses)}


def planning_model(shape: str, size: int, scenarios: int, seed: int) -> Problem:
    first, second = Builder(), Builder(scenarios)
    SHAPES[shape](
        first, second, size, random.Random(seed + 1)
    )  # the catalogue's optima are those of stream 1
    return replace(two_stages(first, second), name=f"{shape}_{size}_{scenarios}")

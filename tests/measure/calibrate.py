"""The forecasts of dba_cli/solver/costs.py beside measured times: python -m tests.measure.calibrate [INSTANCE…]

Each column is measured over predicted, on one thread. Only ratios between columns steer a solve, so a machine that
is slower throughout needs no change. A column whose mean is far from the others names the constants to adjust.
"""

import sys
from timeit import timeit

import numpy as np

from dba_cli import read, solve
from dba_cli.solver import costs
from dba_cli.solver.engines.benders.method import LShaped
from dba_cli.solver.model.model import Model
from dba_cli.solver.model.presolve import presolve
from dba_cli.solver.parallel.communicator import SERIAL
from dba_cli.solver.parallel.team import Team
from dba_cli.solver.plan import forecast
from dba_cli.solver.recourse.workers import Recourse
from dba_cli.solver.settings import Settings

INSTANCES = ("farmer_343", "4node_1024", "env_1200", "stormG2_125", "energy_24_10", "warehouses_12_200")


def per_iteration(problem, name, **options):
    solve(problem, threads=1, **options)  # loads the kernels
    phase = next(phase for phase in solve(problem, threads=1, **options).phases if phase.name == name)
    return costs.SECOND * phase.seconds / phase.iterations


def l_shaped(model):
    method = LShaped(recourse := Recourse(model), np.zeros(model.problem.first.n), False, lambda _: None)
    seconds = timeit(lambda: next(method.optima(1e-3)), number=1)
    return costs.SECOND * seconds / (recourse.work + method.master.work)


def ratios(name):
    model = Model(problem := read(name), Settings(), SERIAL, Team(1))
    expected = forecast(presolve(model).model)
    l_shaped(model)
    return (
        per_iteration(problem, "admm", finish="off", max_iter=400) / expected.sweep,
        per_iteration(problem, "interior-point", finish="on") / (expected.finish / costs.NEWTON_ITERATIONS),
        l_shaped(model),
    )


if __name__ == "__main__":
    print(f"{'':20}{'sweep':>10}{'Newton':>10}{'L-shaped':>10}")
    table = {name: ratios(name) for name in sys.argv[1:] or INSTANCES}
    table["geometric mean"] = np.exp(np.log(list(table.values())).mean(axis=0))
    for name, row in table.items():
        print(f"{name:20}" + "".join(f"{ratio:10.2f}" for ratio in row))

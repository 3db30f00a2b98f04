"""Limits, signals and checkpoints work alike on every route through the solver."""

import json
import signal
import threading
from itertools import pairwise
from typing import NamedTuple

import pytest

from dba_cli import read, solve, write
from dba_cli.formats import smps
from dba_cli.solver.log import Log
from tests.checker import close
from tests.solver.test_integer import sites, verdict

FARMER = 109926.18


class Route(NamedTuple):
    arguments: tuple
    phase: str  # in which it is stopped
    optimum: float


def integer_route(phase, *model):
    problem = sites(*model)
    write(problem, "p.dba")
    return Route(("p.dba", "--integer", "--integer-engine", phase), phase, verdict(problem)[1])


ROUTES = {
    "sweep": lambda: Route(("farmer_343", "--finish", "off"), "admm", FARMER),
    "interior-point": lambda: Route(("farmer_343", "--finish", "on"), "interior-point", FARMER),
    "l-shaped": lambda: Route(("farmer_343",), "benders", FARMER),
    "streamed": lambda: Route(("farmer_343",), "benders", FARMER),
    "tree": lambda: integer_route("branch-and-cut", 4, False, 1, 30),
    "extensive-form": lambda: integer_route("extensive-form", 4, True, 2, 30),
}


@pytest.fixture(params=ROUTES)
def route(request, dba, monkeypatch):
    if request.param == "streamed":
        monkeypatch.setattr(smps, "MAX_SCENARIOS", 2)
    return ROUTES[request.param]()


def once_it_has_a_point(patch, phase, action):
    """Act at the first look at the limits in this phase at which there is something to save."""
    limit, done = Log.limit, []

    def look(log, checkpoint=None):
        if checkpoint and log.phases[-1].name == phase and not done:
            done.append(action(log))
        return limit(log, checkpoint)

    patch.setattr(Log, "limit", look)
    return done


def send(number):
    def action(log):
        signal.pthread_kill(threading.main_thread().ident, number)
        assert log.hooks.stop.wait(60)

    return action


STOPS = {
    "time limit": ("time_limit", lambda log: setattr(log.hooks, "began", log.hooks.began - 1e6)),
    "iteration limit": ("iteration_limit", lambda log: setattr(log, "iterations", 10**6)),
    "Ctrl-C": ("interrupted", send(signal.SIGINT)),
    "SIGTERM": ("interrupted", send(signal.SIGTERM)),
}


@pytest.mark.parametrize("stop", STOPS)
def test_a_run_stops_with_its_best_point_and_resumes(dba, monkeypatch, route, stop):
    (status, action), options = STOPS[stop], (*route.arguments, "--checkpoint", "c.json", "--time-limit", 1e5)
    with monkeypatch.context() as patch:
        once_it_has_a_point(patch, route.phase, action)
        early = dba("solve", *options, "--json", code=1)
    assert early["status"] == status and early["phases"][-1]["name"] == route.phase
    with open("c.json") as file:
        assert json.load(file)["first_stage"] == early["first_stage"] != {}
    again = dba("solve", *options, "--max-iter", 1, "--json", code=None)
    assert again["objective"] is not None
    if early["integer"]:
        assert again["objective"] <= early["objective"] + 1e-6
    assert close(dba("solve", *options, "--json")["objective"], route.optimum)


def test_a_keyboard_interrupt_reaches_a_python_caller(monkeypatch, route):
    def interrupt(log):
        signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)
        assert log._closed.wait(60)

    monkeypatch.setattr(smps, "MAX_SCENARIOS", 10**6)
    name, *flags = route.arguments
    options = {"finish": flags[1]} if "--finish" in flags else {}
    once_it_has_a_point(monkeypatch, route.phase, interrupt)
    with pytest.raises(KeyboardInterrupt):
        solve(read(name, integer="--integer" in flags), **options)


def test_an_l_shaped_job_advances_in_slices(dba, data):
    options = ("ssn", "--sample", 200, "--method", "benders", "--checkpoint", "k.npz", "--max-iter", 12)
    slices = [dba("solve", *options, "--json", code=1)]
    while slices[-1]["status"] == "iteration_limit" and len(slices) < 30:
        slices.append(dba("solve", *options, "--json", code=None))
    assert all(later["objective"] <= earlier["objective"] + 1e-6 for earlier, later in pairwise(slices))
    assert slices[-1]["status"] == "optimal"
    assert close(slices[-1]["objective"], dba("solve", "ssn", "--sample", 200, "--json")["objective"])


def test_a_stream_with_an_infeasible_first_stage(dba, data):
    result = dba("solve", "gbd", "--sample", 10**8, "--set", "rhs:R0000001=-1", "--json", code=3)
    assert result["status"] == "infeasible" and result["certificate"]["blame"][0]["name"] == "R0000001"

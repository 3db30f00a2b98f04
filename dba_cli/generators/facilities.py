"""Quadratic facility location in the unit square."""

import numpy as np

from dba_cli.formats.problem import Problem
from dba_cli.formats.ufllib import facility_location


def random_qufl(customers: int, facilities: int, rng: np.random.Generator) -> Problem:
    sites, homes = rng.random((facilities, 1, 2)), rng.random((1, customers, 2))
    distance = np.linalg.norm(sites - homes, axis=2)
    return facility_location(rng.uniform(1, 100, facilities), np.zeros_like(distance), 50 * distance)

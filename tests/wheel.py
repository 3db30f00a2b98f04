"""Run by .ci/run beside an installed wheel: every kind of problem solves without the compiler."""

import sys
from pathlib import Path

import dba_cli
from dba_cli import read, solve
from dba_cli.solver.kernels import store, table

assert Path(dba_cli.__file__).parent.parent == Path.cwd() and all(map(store.find, table.units().values()))
for name, options in [
    ("farmer_343", {}),
    ("farmer", {"quad": 0.1}),
    ("randQP-m13-n27-N7", {}),
    ("randSDP-m7-n11-N3", {}),
    ("randQUFL-m17-n9", {}),
    ("storage_417_3", {}),
    ("warehouses_5_23", {"integer": True}),
]:
    assert solve(read(name, **options)).status == "optimal", name
assert not {"numba", "dba_cli.solver.kernels.workshop"} & sys.modules.keys()

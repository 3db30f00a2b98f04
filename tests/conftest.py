import json
import os
import signal
from pathlib import Path

import pytest
from click.testing import CliRunner
from hypothesis import HealthCheck, settings
from hypothesis.internal.conjecture import providers

from dba_cli.commands import main
from dba_cli.solver.kernels.workshop import compile_all

settings.register_profile(
    "dba", derandomize=True, deadline=None, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("dba")
# Hypothesis would mix in numbers from the modules that are loaded, so its examples would vary with the tests' order.
providers._get_local_constants = lambda: providers._local_constants


def pytest_sessionstart(session):
    signal.signal(signal.SIGINT, signal.default_int_handler)  # a shell starts background jobs deaf to it
    if not hasattr(session.config, "workerinput"):  # once for all workers, and on all cores
        compile_all()


@pytest.fixture(scope="session")
def data():
    folder = Path(os.environ.get("DBA_DATA") or "no such folder")
    if not (folder / "smps").is_dir():
        if os.environ.get("DBA_REQUIRE_DATA"):
            pytest.fail(f"DBA_DATA={folder} holds no instances")
        pytest.skip("needs the public instances: run `dba fetch all` and set DBA_DATA to its folder")
    return folder


@pytest.fixture(scope="module")
def tree_first():
    """Small integer problems start in the tree as large ones do, and HiGHS does not run beside it at once."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("dba_cli.solver.engines.integer.routes.SMALL", -1)
        patch.setattr("dba_cli.solver.engines.integer.beside.FEW_SCENARIOS", 0)
        patch.setattr("dba_cli.solver.engines.integer.beside.FIRST_LOOK", 2**40)
        yield


@pytest.fixture
def dba(tmp_path, monkeypatch):
    """Runs a command in an empty folder and checks its exit code, unless that is given as None."""
    monkeypatch.chdir(tmp_path)

    def run(*arguments, code=0):
        result = CliRunner().invoke(main, [str(argument) for argument in arguments], catch_exceptions=False)
        assert code in (None, result.exit_code), result.output
        return json.loads(result.stdout) if arguments[-1] == "--json" and code != 2 else result

    return run

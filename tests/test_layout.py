"""Imports point one way."""

import ast
from graphlib import TopologicalSorter
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent
FILES = {
    ".".join(("dba_cli", *path.relative_to(base).with_suffix("").parts)).removesuffix(".__init__"): path
    for base, folder in ((ROOT / "dba_cli", "."), (ROOT, "formats"))
    for path in (base / folder).rglob("*.py")
}
ABOVE_THE_SOLVER = ("commands", "reporters", "analysis", "benchmark", "api")


def imports(module):
    """Those inside functions too."""
    nodes = [
        node for node in ast.walk(ast.parse(FILES[module].read_bytes())) if isinstance(node, ast.ImportFrom)
    ]
    pairs = [(f"{node.module}.{alias.name}", node.module) for node in nodes for alias in node.names]
    return {inner if inner in FILES else outer for inner, outer in pairs} & FILES.keys()


def under(module, *packages):
    return any(f"{module}.".startswith(f"dba_cli.{package}.") for package in packages)


@pytest.mark.parametrize(
    ("package", "forbidden"),
    [
        ("formats", (*ABOVE_THE_SOLVER, "solver")),
        ("solver", ABOVE_THE_SOLVER),
        ("solver.engines", ("solver.checks", "solver.driver", "solver.handover")),
        ("solver.checks", ("solver.engines", "solver.driver", "solver.handover")),
        *((package, ("commands",)) for package in ABOVE_THE_SOLVER[1:]),
    ],
)
def test_a_package_imports_nothing_from_above(package, forbidden):
    modules = [module for module in FILES if under(module, package)]
    assert modules and not [(m, other) for m in modules for other in imports(m) if under(other, *forbidden)]


def test_the_formats_have_no_import_circle():
    graph = {module: imports(module) for module in FILES if under(module, "formats")}
    assert set(TopologicalSorter(graph).static_order()) == graph.keys()

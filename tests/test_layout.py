"""Imports point one way."""

import ast
import re
from collections import Counter
from graphlib import TopologicalSorter
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent
FILES = {
    ".".join(("dba_cli", *path.relative_to(base).with_suffix("").parts)).removesuffix(".__init__"): path
    for base, folder in ((ROOT / "dba_cli", "."), (ROOT, "formats"))
    for path in (base / folder).rglob("*.py")
}
ABOVE_THE_SOLVER = ("commands", "reporters", "analysis", "benchmark", "adapters", "api")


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
        ("solver.engines", ("solver.exact", "solver.run", "solver.plan", "solver.search")),
        ("solver.exact", ("solver.engines", "solver.run", "solver.plan", "solver.search")),
        ("solver.recourse", ("solver.engines",)),
        ("adapters", ("api",)),
        ("analysis", ("api", "reporters", "adapters")),
        ("instances", ("analysis", "solver")),
        ("readers", ("instances", "analysis", "solver")),
        *((package, ("commands",)) for package in ABOVE_THE_SOLVER[1:]),
    ],
)
def test_a_package_imports_nothing_from_above(package, forbidden):
    modules = [module for module in FILES if under(module, package)]
    assert modules and not [(m, other) for m in modules for other in imports(m) if under(other, *forbidden)]


def test_the_formats_have_no_import_circle():
    graph = {module: imports(module) for module in FILES if under(module, "formats")}
    assert set(TopologicalSorter(graph).static_order()) == graph.keys()


@pytest.mark.parametrize("depth", [3, 4, 9])
def test_the_solver_has_no_circle_between_its_packages_or_modules(depth):
    def package(module):
        return ".".join(module.split(".")[:depth])

    graph = {package(module): set() for module in FILES if under(module, "solver")}
    for module in filter(lambda module: under(module, "solver"), FILES):
        graph[package(module)] |= {package(other) for other in imports(module)} - {package(module)}
    assert set(TopologicalSorter(graph).static_order()) >= graph.keys()


def test_only_the_adapters_import_modelling_libraries():
    pattern = re.compile(r"^\s*(?:import|from) (?:linopy|pypsa|pyomo|pulp|cvxpy)\b", re.MULTILINE)
    users = [module for module, path in FILES.items() if pattern.search(path.read_text(encoding="utf-8"))]
    assert users and all(under(module, "adapters") for module in users)


def test_no_two_classes_share_a_name():
    trees = [ast.parse(path.read_bytes()) for path in FILES.values()]
    names = Counter(node.name for tree in trees for node in tree.body if isinstance(node, ast.ClassDef))
    assert not [name for name, count in names.items() if count > 1]


def test_the_solver_knows_no_format():
    readers = ("flat", "smps", "lp", "modelled", "native", "ufllib", "solution")
    found = [(m, other) for m in FILES if under(m, "solver") for other in imports(m)]
    assert found and not [pair for pair in found if under(pair[1], *(f"formats.{name}" for name in readers))]

"""The routes to an integer optimum that a problem can take, the most promising first."""

from typing import Any

from dba_cli.formats.errors import InputError
from dba_cli.solver.engines import Engine
from dba_cli.solver.engines.integer.beside import has_room
from dba_cli.solver.engines.integer.branch_and_cut import BranchAndCut, Relaxation, has_closed_form
from dba_cli.solver.engines.integer.columns import binaries
from dba_cli.solver.engines.integer.extensive import ExtensiveForm
from dba_cli.solver.linsys.choice import Choice
from dba_cli.solver.model.model import Model

SMALL = 2_000  # entries of the extensive form
WIDE = 50  # linking columns for each scenario, past which cuts learn too slowly to beat the extensive form


def _why_no_cuts(model: Model) -> str | None:
    problem, first, linking = model.problem, model.problem.first, model.scaled.linking
    if has_closed_form(problem):
        return None
    if any(stage.has_theta for stage in problem.stages):
        return "the objective is quadratic"
    if any(len(group.integers) for group in problem.groups):
        if problem.periods > 2:
            return "later periods have integer columns"
        if len(others := linking[~binaries(first)[linking]]):
            return f"the recourse is integer, and {first.column_name(others[0])!r} links it but is not binary"
    return None


def _extensive(solver: str, reason: str) -> tuple[Engine[Any], Choice]:
    return ExtensiveForm(solver), Choice(
        ExtensiveForm.name, f"a MIP solver gets the whole problem, since {reason}"
    )


def routes(model: Model, relaxation: Relaxation) -> list[tuple[Engine[Any], Choice]]:
    """Each later one takes over, with the best plan and bound so far, if the one before it fails."""
    problem, linking, scenarios = model.problem, len(model.scaled.linking), model.scenarios
    if model.nonsmooth:
        kind = "cones" if any(stage.cones for stage in problem.stages) else "a nonsmooth θ"
        raise InputError(f"integer columns cannot be kept in a problem with {kind}", remedy="Use --relax.")
    obstacle, alone = _why_no_cuts(model), model.comm.shard.size == 1
    asked = model.settings.integer_engine
    if obstacle and asked == BranchAndCut.name:
        raise InputError(f"there is no branch-and-cut, since {obstacle}", remedy="Use --integer-engine auto.")
    if asked == ExtensiveForm.name and not alone:
        raise InputError("the extensive form cannot be split across ranks", remedy="Run without mpiexec.")
    if obstacle and not alone:
        raise InputError(
            f"this integer problem cannot be split across ranks, since {obstacle}",
            remedy="Run without mpiexec.",
        )
    if has_closed_form(problem):
        cuts = "each customer's cut is in closed form"
    elif any(len(group.integers) for group in problem.groups):
        cuts = "cuts from the scenario LPs, and from their MIPs where those find nothing"
    else:
        cuts = "cuts from the scenario LPs"
    has_rival = asked == "auto" and has_room(model) and not has_closed_form(problem)
    tree: tuple[Engine[Any], Choice] = BranchAndCut(relaxation, has_rival), Choice(BranchAndCut.name, cuts)
    if not alone or asked == BranchAndCut.name:
        return [tree]
    if any(stage.has_theta for stage in problem.stages):
        solver, last_resort = "SCIP", []
    else:
        solver, last_resort = "HiGHS", [_extensive("SCIP", "the other routes failed")]
    if obstacle or asked == ExtensiveForm.name:
        return [_extensive(solver, obstacle or "that was asked for"), *last_resort]
    if model.entries <= SMALL and not has_closed_form(problem):
        return [_extensive(solver, "it is small"), tree, *last_resort]
    if linking > WIDE * max(scenarios, 4) and not has_closed_form(problem):
        return [
            _extensive(solver, f"{linking:,} columns link only {scenarios:,} scenarios"),
            tree,
            *last_resort,
        ]
    return [tree, _extensive(solver, "the tree reached no verdict"), *last_resort]

"""The report of a solve, and the table of a batch, on the console."""

import time
from dataclasses import asdict, replace
from typing import Any

from dba_cli.formats.flat.origin import flat_origin
from dba_cli.formats.problem import Problem
from dba_cli.formats.results import route_note
from dba_cli.formats.scenario_tree import tree_of
from dba_cli.read_options import ReadOptions, as_flags
from dba_cli.reporters.screen import Screen, number, place, structure_text
from dba_cli.result import Result, finite
from dba_cli.solver.result import Progress, Status
from dba_cli.solver.settings import Settings

PIPE_SECONDS = 1.0  # between progress lines in a pipe
_METHODS = {
    "admm": "sGS-ADMM",
    "alm": "sGS-ALM",
    "pha": "progressive hedging",
    "benders": "the L-shaped method",
}
_TESTS = {"strict": "strict", "paper": "the paper's section 7.1, on the multiplier as it stands"}
_RESIDUALS = {
    "primal": "η_P  rows",
    "dual": "η_D  dual equations",
    "cone": "η_K  bounds and cones",
    "theta": "η_θ  nonsmooth term",
}


def _line(now: Progress, integer: bool) -> str:
    def cell(value: float | None, style: str, width: int) -> str:
        return f" {number(finite(value), style):>{width}}"

    middle = (
        cell(now.dual_objective, ".7g", 14)
        if integer
        else cell(now.primal, ".1e", 8) + cell(now.dual, ".1e", 8)
    )
    end = cell(now.gap, ".1e", 8) + cell(now.sigma, ".1e", 7) * (not integer)
    return f"{now.iteration:>7} {now.phase:<14}{cell(now.objective, '.7g', 14)}{middle}{end} {now.seconds:>6.1f}s"


class SolveReport:
    """While it is entered, a terminal shows the phase and a running clock."""

    def __init__(self, settings: Settings, reading: ReadOptions) -> None:
        self.settings, self.reading, self.screen = settings, reading, Screen()
        self._live: Any = None
        self._shown: Progress | None = None
        self._last: Progress | None = None
        self._phase, self._began, self._warned = "reading", time.perf_counter(), 0

    def __enter__(self) -> None:
        if self.screen.console.is_terminal:
            from rich.live import Live

            self._live = Live(
                console=self.screen.console, transient=True, refresh_per_second=8, get_renderable=self._now
            )
            self._live.start()

    def __exit__(self, *_: object) -> None:
        if self._live:
            self._live.stop()
        if self._last and self._last is not self._shown:
            self.screen.line(_line(self._last, self.problem.is_integer))

    def _now(self) -> str:
        seconds, last = time.perf_counter() - self._began, self._last
        if last is None:
            return f"{self._phase}… {seconds:.0f}s" if seconds > 1 else ""
        return _line(replace(last, phase=self._phase, seconds=seconds), self.problem.is_integer)

    def was_read(self, problem: Problem, notes: list[str]) -> None:
        self.problem, self.notes = problem, notes
        self._phase, self._began = "set-up", time.perf_counter()

    @property
    def _unit(self) -> str:
        return "block" if flat_origin(self.problem) else "scenario"

    def phase(self, name: str) -> None:
        self._phase = name

    def started(self, strategy: str, reason: str, scenarios: int, rows: int) -> None:
        problem, screen, sizes = self.problem, self.screen, self.problem.sizes
        flags = " ".join(as_flags(self.reading.changed()))
        method = _METHODS[self.settings.method] + (" with Halpern restarts" if self.settings.halpern else "")
        blocks = "subtrees" if problem.periods > 2 else "customers" if problem.facilities else "scenarios"
        each = "each" if len(problem.groups) == 1 else "each up to"
        screen.facts(
            (
                "Instance",
                f"{problem.name}, {'minimise' if problem.sense > 0 else 'maximise'} {flags}".strip(),
            ),
        )
        if flat := flat_origin(problem):
            program = flat.model.program
            screen.facts(
                ("Model", f"{program.m:,} rows, {program.n:,} columns, {program.A.nnz:,} entries"),
                ("Structure", structure_text(flat.structure)),
            )
        else:
            screen.facts(
                ("First stage", f"{sizes['m0']:,} rows, {sizes['n0']:,} columns"),
                (
                    "Second stage",
                    f"{scenarios:,} {blocks}, {each} {sizes['mi']:,} rows, {sizes['ni']:,} columns",
                ),
            )
        if tree := tree_of(problem):
            screen.facts(
                (
                    "Tree",
                    f"{problem.periods} stages, {len(tree.nodes['stage']):,} nodes, {tree.leaves:,} scenarios",
                )
            )
        screen.facts(("Method", method))
        if problem.is_integer:
            screen.facts(("Integers", f"{strategy}: {reason}"))
        else:
            screen.facts(
                ("Stopping test", _TESTS[self.settings.stop]),
                ("Strategy", f"{strategy} (m̄ = {rows:,}): {reason}"),
            )
        for note in self.notes:
            screen.line(note)
        screen.warnings(problem.warnings)
        self._warned = len(problem.warnings)
        titles = f"{'objective':>14} {'primal':>8} {'dual':>8} {'gap':>8} {'σ':>7}"
        if problem.is_integer:
            titles = f"{'best plan':>14} {'bound':>14} {'gap':>8}"
        screen.line(f"\n{'iter':>7} {'phase':<14} {titles} {'time':>7}", "bold")

    def progress(self, now: Progress) -> None:
        shown, self._last = self._shown, now
        if (
            shown is None
            or shown.phase != now.phase
            or (not self._live and now.seconds > shown.seconds + PIPE_SECONDS)
        ):
            self._shown = now
            self.screen.line(_line(now, self.problem.is_integer))

    def finished(self, result: Result) -> None:
        screen = self.screen
        screen.line()
        screen.status(result.status)
        if result.certificate:
            self._certificate(result)
        elif result.conflicts:
            screen.conflicts(result.conflicts, staged=not result.structure)
        elif result.integer:
            self._integer(result, result.integer)
        elif result.objective is not None:
            self._answer(result)
        screen.risk(result.risk)
        seconds = result.seconds
        phases = [(phase.name, f"{phase.iterations:,}", f"{phase.seconds:.3f}") for phase in result.phases]
        rows = [("read", "", f"{seconds['read']:.3f}"), ("set-up", "", f"{seconds['setup']:.3f}"), *phases]
        screen.table(
            ["phase", "iterations", "seconds"],
            [*rows, ("total", f"{result.iterations:,}", f"{seconds['total']:.3f}")],
        )
        for solver, work in result.other_solvers.items():
            screen.line(f"{solver} solved {work}.")
        if result.facilities:
            self._facilities(result.facilities, relaxed=not result.integer)
        else:
            one_block = (flat := flat_origin(self.problem)) and not flat.first.any()
            screen.decisions(result.first_stage, "column" if one_block else "first-stage decision")
        screen.warnings(result.warnings[self._warned :])

    def _integer(self, result: Result, found: dict[str, Any]) -> None:
        remark = (
            "  (the best plan so far)"
            if result.status is not Status.OPTIMAL and result.objective is not None
            else ""
        )
        self.screen.facts(
            ("Objective", number(result.objective) + remark),
            ("Bound", number(found["bound"])),
            ("Gap", f"{number(found['gap'], '.1e')}  (tolerance {self.settings.mip_gap:g})"),
            ("Nodes", f"{found['nodes']:,}"),
        )
        self._violation(result)

    def _violation(self, result: Result) -> None:
        if (violation := result.violation) and violation.amount:
            where = f"{violation.name} ({place(asdict(violation), self._unit)})"
            self.screen.facts(("Violation", f"at most {violation.amount:.2g}, in {where}"))

    def _answer(self, result: Result) -> None:
        screen = self.screen
        remark = "  (of a relaxation, not the integer optimum)" if result.relaxed_integers else ""
        remark += "  (the best point so far, not an optimum)" if result.status is not Status.OPTIMAL else ""
        screen.facts(
            ("Objective", number(result.objective) + remark),
            ("Dual objective", number(result.dual_objective)),
        )
        if result.exact_bounds:
            low, high = map(number, result.exact_bounds)
            span = low if low == high else f"between {low} and {high}"
            screen.facts(("Exact optimum", f"{span}  (proved in rational arithmetic)"))
        if result.vertex is not None:
            screen.facts(("Vertex", "yes" if result.vertex else "not known to be one; --vertex on finds one"))
        self._violation(result)
        tests = [result.residuals, *([result.strict["residuals"]] if result.strict else [])]
        rows = [
            (label, *(f"{named[key + bar]:.1e}" for named in tests for bar in ("", "_bar")))
            for key, label in _RESIDUALS.items()
        ]
        titles = ["first stage", "second stage", "strict, first", "strict, second"]
        screen.table(["KKT residual", *titles[: 2 * len(tests)]], rows)
        totals = (("η", result.eta, self.settings.tol), ("gap", result.gap, self.settings.gap_tolerance))
        screen.line()
        screen.facts(
            *((name, f"{number(value, '.1e')}  (tolerance {limit:g})") for name, value, limit in totals)
        )
        if strict := result.strict:
            verdict = "passed" if strict["passes"] else "not passed"
            screen.facts(("Strict test", f"{verdict}: η {strict['eta']:.1e}, gap {strict['gap']:.1e}"))

    def _certificate(self, result: Result) -> None:
        proof = result.certificate
        assert proof is not None
        self.screen.facts(
            ("Certificate", f"checked: relative margin {proof.margin:.1e}, error {proof.error:.1e}")
        )
        if result.conflicts:
            self.screen.conflicts(result.conflicts, staged=not result.structure)
            return
        labels = (
            ("row", "has to give way by")
            if result.status is Status.INFEASIBLE
            else ("column", "along the ray")
        )
        self.screen.blame([asdict(entry) for entry in proof.blame], *labels, self._unit)
        if result.status is Status.UNBOUNDED and self.problem.sense > 0:
            self.screen.line(
                "\nMany tools write a maximisation without saying so. If this is one, add --sense max."
            )

    def _facilities(self, found: dict[str, Any], relaxed: bool) -> None:
        self.screen.line()
        if relaxed:
            self.screen.facts(
                ("Lower bound", f"{number(found['bound'])}  ({found['relaxation'].upper()} relaxation)")
            )
        if relaxed and found["open"]:
            self.screen.facts(
                ("Rounded cost", f"{number(found['cost'])}  (gap {number(found['gap'], '.2%')})")
            )
        if found["open"]:
            self.screen.facts(("Open facilities", " ".join(map(str, found["open"]))))
        if found["known"] is not None:
            label = "Known optimum" if found["known_is_optimal"] else "Best known"
            self.screen.facts((label, f"{number(found['known'])}  (gap {number(found['known_gap'], '.2%')})"))


def show_results(rows: list[dict[str, Any]], layout: str) -> None:
    from dba_cli.reporters.grid import AS_DIGIT, AS_POINT
    from dba_cli.reporters.tables import grid

    screen, table = Screen(), grid(rows, layout)
    titles = [f"{h.group.replace(' ', chr(10))}\n{h.title}".strip() for h in table.headings]
    blanks, columns = {ord(AS_DIGIT): " ", ord(AS_POINT): " "}, []
    for heading, title, cells in zip(table.headings, titles, zip(*table.aligned())):
        # rich would drop the blanks at the right of a cell, so the numbers are aligned here.
        width = max(map(len, [*cells, *title.split("\n")])) * heading.numeric
        columns.append([cell.translate(blanks).rjust(width) for cell in cells])
    screen.table(titles, zip(*columns), range(len(titles)))
    for row in rows:
        if row["note"] and row["note"] != route_note(row):
            screen.line(f"{row['instance']} {row.get('solver') or row['method']}: {row['note']}")
    for note in table.notes:
        screen.line(f"\n{note}")

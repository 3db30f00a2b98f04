"""The primal simplex method without tolerances, from any point: a nonbasic variable may lie between its bounds."""

from gmpy2 import mpq

from dba_cli.solver.exact.tableau import Row, Tableau

Bounds = list[mpq | None]  # None is infinite
OBJECTIVE = -1  # a basic variable without bounds
FILL = 6  # how strongly long columns are shunned: a pivot in one fills the rows of all scenarios
STALLED = 50  # steps of length zero, after which Bland's rule takes over, since it cannot cycle


class NoExactOptimum(Exception):
    """Its message is "infeasible" or "unbounded".

    If infeasible, Σ combinationⱼ xⱼ is zero by the equations, and at least `shortfall` within the bounds.
    If unbounded, the combination is a ray.
    """

    def __init__(self, finding: str, combination: Row | None = None, shortfall: float = 0.0) -> None:
        super().__init__(finding)
        self.combination, self.shortfall = combination or {}, shortfall


class Simplex:
    def __init__(self, tableau: Tableau, lower: Bounds, upper: Bounds, ease: list[float]) -> None:
        """`ease` says how far a variable is likely to move at little cost. It only steers the choice of pivots."""
        self.tableau, self.ease = tableau, ease
        self.bounds = {-1: [*lower, None], 1: [*upper, None]}  # by direction; the last is the objective's
        self._stalled = 0

    def make_feasible(self) -> None:
        """Drive each basic variable inside its bounds in turn. None that is inside leaves again."""
        for i in list(self.tableau.rows):
            for way in (1, -1):
                while self._beyond(i, -way):
                    if not self._step(i, way):
                        combination = {j: -way * entry for j, entry in self.tableau.rows[i].items()}
                        shortfall = way * (self.bounds[-way][i] - self.tableau.value[i])
                        raise NoExactOptimum("infeasible", combination | {i: mpq(way)}, float(shortfall))

    def minimise(self, cost: Row) -> None:
        self.tableau.define(OBJECTIVE, cost)
        while self._step(OBJECTIVE, -1):
            pass

    def _beyond(self, j: int, way: int) -> bool:
        bound, value = self.bounds[way][j], self.tableau.value[j]
        return bound is not None and (value > bound if way > 0 else value < bound)

    def _step(self, goal: int, way: int) -> bool:
        """Move the basic variable `goal` up (1) or down (−1). False if nothing can."""
        tableau, value, bounds = self.tableau, self.tableau.value, self.bounds
        row = tableau.rows[goal]
        helpful = [j for j, entry in row.items() if value[j] != bounds[way if entry > 0 else -way][j]]
        if not helpful:
            return False
        if self._stalled > STALLED:
            entering = min(helpful)
        else:
            entering = max(
                helpful, key=lambda j: abs(row[j]) * self.ease[j] / len(tableau.columns[j]) ** FILL
            )
        direction = way if row[entering] > 0 else -way
        try:
            length, leaving = self._ratio_test(goal, entering, direction)
        except NoExactOptimum as finding:
            finding.combination = {
                i: direction * tableau.rows[i][entering] for i in tableau.columns[entering]
            }
            finding.combination[entering] = mpq(direction)
            raise
        tableau.spend(len(row) + 3 * len(tableau.columns[entering]))
        self._stalled = 0 if length else self._stalled + 1
        tableau.move(entering, direction * length)
        if leaving != entering:
            tableau.pivot(leaving, entering)
        return True

    def _ratio_test(self, goal: int, entering: int, direction: int) -> tuple[mpq, int]:
        """Find how far the entering variable can go, and which variable stops it."""
        tableau, stops = self.tableau, []
        for i in (entering, *tableau.columns[entering]):
            rate = direction * tableau.rows[i][entering] if i != entering else direction
            way = 1 if rate > 0 else -1
            bound = self.bounds[-way if i == goal else way][i]  # a goal stops as soon as it is inside
            if bound is not None and not self._beyond(i, way):
                stops.append(((bound - tableau.value[i]) / rate, i, rate))
        if not stops:
            raise NoExactOptimum("unbounded")
        if self._stalled > STALLED:
            return min(stops)[:2]
        return min(stops, key=lambda s: (s[0], s[1] != goal, self.ease[s[1]] / abs(s[2])))[:2]

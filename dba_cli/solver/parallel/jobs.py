"""A kernel on fixed arrays, prepared once and run many times."""

from collections.abc import Sequence
from typing import Any

from dba_cli.solver.kernels.calls import Call
from dba_cli.solver.parallel.team import Team


class Job:
    def __init__(
        self, team: Team, workers: int, kernel: str, arguments: tuple[Any, ...], edges: Sequence[int]
    ) -> None:
        self.team, self.workers, self.call = team, workers, Call(kernel, arguments, edges)
        self._alone = self.call.repeater() if workers == 1 else self.call.take

    @staticmethod
    def even(team: Team, items: int, work: float, kernel: str, *arguments: Any) -> "Job":
        """A job with one share of the items for each thread that the work pays for."""
        workers = team.workers(items, work)
        return Job(team, workers, kernel, arguments, [items * k // workers for k in range(workers + 1)])

    def start(self) -> None:
        """Set it going, so that the caller can do something else before `team.finish`."""
        if self.workers > 1:
            self.team.post(self.call, self.workers).announce()
        else:
            self.team.finish()
            self._alone()

    def run(self) -> None:
        """Do the job now. If it needs only one thread, it does not wait for one that the team has begun."""
        if self.workers > 1:
            self.team.post(self.call, self.workers).lead()
        else:
            self._alone()


def run_shares(
    team: Team, workers: int, kernel: str, arguments: tuple[Any, ...], edges: Sequence[int]
) -> None:
    """Run a kernel once."""
    if workers == 1:
        Call(kernel, arguments, edges).take()
    else:
        team.post(Call(kernel, arguments, edges), workers).lead()

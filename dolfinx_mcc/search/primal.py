"""When the heuristics run, and with how much work."""

import logging
from collections.abc import Callable, Iterator

from dolfinx_mcc.runtime import Runtime
from dolfinx_mcc.search import heuristics
from dolfinx_mcc.search.context import Context
from dolfinx_mcc.search.heuristics.base import Heuristic, Steps
from dolfinx_mcc.search.incumbent import RefutedAssumptionError
from dolfinx_mcc.search.relaxators.base import NodeSolution
from dolfinx_mcc.settings import settings

logger = logging.getLogger("dolfinx_mcc")


class Primal:
    """Runs all heuristics, and calls `report` for each better design.

    Methods that take a runtime are collective on its team.
    """

    def __init__(self, context: Context, runtime: Runtime, report: Callable[[], None]) -> None:
        self._incumbent, self._spent = context.incumbent, 0.0
        self._runtime, self._report = runtime, report
        seed = context.seed * 2**20 + runtime.team.rank
        kinds = settings().heuristics or heuristics.HEURISTICS
        every: list[Heuristic] = [kind(context, seed) for kind in kinds]
        self._heuristics = [h for h in every if settings().uses(h.name) and h.supports()]

    def begin(self, runtime: Runtime) -> Iterator[None]:
        """Look for first designs, with a pause after each that has taken long."""
        return self._paced(runtime, lambda heuristic: heuristic.begin(runtime.clock))

    def near(self, solution: NodeSolution, runtime: Runtime, *, thorough: bool) -> None:
        """Look for designs near a relaxation's."""
        self._run(runtime, lambda each: each.near(solution, runtime.clock, thorough=thorough))

    def improve(self, runtime: Runtime, budget: float | None = None) -> None:
        """Improve the best design, by default with half as much work as the search has done."""
        budget = budget or max(runtime.clock.spent / 2, settings().least_primal_work)
        clock = runtime.clock.at_most(budget)
        self._run(
            runtime, lambda h: h.improve(clock) if h.may_improve and not clock.expired else None
        )
        self._spent += clock.spent

    @property
    def may_improve(self) -> bool:
        """Whether any heuristic on this rank has something left to try."""
        return any(heuristic.may_improve for heuristic in self._heuristics)

    def work_due(self, branching_work: float) -> float:
        """How much to spend on the design now, after so much branching. Mostly zero."""
        credit = settings().primal_fraction * branching_work - self._spent
        is_due = credit > max(settings().least_primal_work, self._spent / 2) and self.may_improve
        return credit * is_due

    def _run(self, runtime: Runtime, step: Callable[[Heuristic], Steps]) -> None:
        for _ in self._paced(runtime, step):
            pass

    def _paced(self, runtime: Runtime, step: Callable[[Heuristic], Steps]) -> Iterator[None]:
        steps, team, is_due = self._steps(step, runtime.team.rank), runtime.team, True
        while is_due:
            before = self._incumbent.value
            is_due = team.any(next(steps, False) is None)
            self._incumbent.merge(team)
            # A rank that works alone has taken nodes out of the tree, which must not be stored.
            if runtime is self._runtime and team.agree(self._incumbent.value < before):
                self._report()
            yield

    def _steps(self, step: Callable[[Heuristic], Steps], rank: int) -> Iterator[None]:
        for heuristic in self._heuristics:
            try:
                if rank == 0 or heuristic.is_random:
                    yield from step(heuristic) or ()
            except RefutedAssumptionError:
                raise
            except Exception as error:  # No bound rests on a heuristic.
                logger.warning("The heuristic %r failed: %r", heuristic.name, error)

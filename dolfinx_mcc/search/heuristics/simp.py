"""SIMP, for a discrete material."""

import numpy as np

from dolfinx_mcc.model import Floats
from dolfinx_mcc.runtime import Clock
from dolfinx_mcc.search.context import Context
from dolfinx_mcc.search.heuristics.base import Heuristic
from dolfinx_mcc.search.local.penalisation import Penaliser, continuations
from dolfinx_mcc.search.relaxators.base import NodeSolution
from dolfinx_mcc.settings import settings


class Simp(Heuristic):
    """One or two runs for an early design, and the others after the next relaxation.

    A compliance starts from the sheet, and any other problem from the middle control.
    """

    name = "SIMP"
    _start: Floats | None = None

    def __init__(self, context: Context, seed: int) -> None:
        super().__init__(context, seed)
        self._continuations = continuations(self.model)

    def supports(self) -> bool:
        """A discrete material with many controls."""
        return bool(self._continuations) and not self.model.has_few_controls

    def begin(self, clock: Clock) -> None:
        """The first run, unless the sheet is worth waiting for."""
        if self._continuations and not self.context.sheet:
            self._run(self.model.admissible.centre, clock)

    def near(self, solution: NodeSolution, clock: Clock, *, thorough: bool) -> None:
        """The runs that are due."""
        if self._continuations and thorough:
            self._run(solution.control, clock)

    @property
    def may_improve(self) -> bool:
        """Whether runs are left on a mesh so large that no further relaxation may come."""
        return self.model.has_huge_mesh and self._start is not None and bool(self._continuations)

    def improve(self, clock: Clock) -> None:
        """A run cannot pause, so these do not keep to the budget of this call."""
        assert self._start is not None
        self._run(self._start, self.context.clock)

    def _run(self, start: Floats, clock: Clock) -> None:
        left = len(self._continuations)
        count = max(left // 2, 1) if self._start is None else left
        self._start = start = start if self._start is None else self._start
        penaliser, clock = Penaliser(self.condensed), clock.part(settings().time_for_step)
        mean = np.average(start, weights=self.model.volumes * (self.model.admissible.span > 0))
        for _ in range(count):
            if not clock.expired:
                plan = self._continuations.pop(0)
                # Under a light filter to the end, the sheet's own layout tends to survive.
                timer = Clock()
                design = penaliser.design(start if plan.fades else mean + 0 * start, plan, clock)
                if (
                    self.model.responses or self.model.admissible.features
                ):  # Rounding upsets their balance.
                    self.polish(design, clock.at_most(2 * timer.spent))
                elif not self.offer(design):
                    self.incumbent.offer_repaired(
                        design, clock.at_most(settings().repair_work), self.name
                    )

"""SIMP from the relaxation's mixture, for a compliance with a discrete control."""

from functools import cached_property

import numpy as np

from dolfinx_mcc.model import Floats
from dolfinx_mcc.runtime import Clock
from dolfinx_mcc.search.heuristics.base import Heuristic
from dolfinx_mcc.search.local.penalisation import Course, Penaliser
from dolfinx_mcc.search.relaxators.base import Estimate

# The part of the time that is left which all runs after one relaxation may take.
_SHARE = 0.3


class Simp(Heuristic):
    """One run after the first relaxation, for an early design, and the others after the next."""

    name = "SIMP"
    _start: Floats | None = None

    def near(self, estimate: Estimate, clock: Clock, *, thorough: bool) -> None:
        """Run the courses that are due."""
        context = self.context
        applies = thorough and self.model.admissible.integer and not context.is_small
        if not (applies and context.compliance and self._courses):
            return
        count = 1 if self._start is None else len(self._courses)
        self._start = estimate.control if self._start is None else self._start
        penaliser, clock = Penaliser(context.compliance), clock.at_most(_SHARE * clock.remaining)
        for _ in range(count):
            if not clock.expired:
                design = penaliser.design(self._start, self._courses.pop(0), clock)
                if not self.offer(design):
                    self.incumbent.offer_repaired(design, clock, self.name)

    @cached_property
    def _courses(self) -> list[Course]:
        """Without a price on jumps, the finest patterns are best. Otherwise some width is."""
        model = self.model
        if not (model.alpha or model.admissible.budget < np.inf):
            return [Course(80, 0), Course(300, 0)]
        # The filter's width grows with the root of its passes, and should not shrink with the mesh.
        cells_across = model.num_controls ** (1 / 3 if model.is_3d else 1 / 2)
        passes = max((cells_across / 22) ** 2, 1)
        return [Course(80, factor * passes) for factor in (1, 3, 1 / 3, 0, 9)]

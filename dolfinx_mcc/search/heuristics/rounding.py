"""Designs made from a relaxed control."""

import numpy as np

from dolfinx_mcc.equation.evaluation import evaluate
from dolfinx_mcc.model import Floats
from dolfinx_mcc.runtime import Clock
from dolfinx_mcc.search.heuristics.base import Heuristic
from dolfinx_mcc.search.local.restoration import restored
from dolfinx_mcc.search.relaxators.base import NodeSolution
from dolfinx_mcc.settings import settings


class Rounding(Heuristic):
    """Rounds at thresholds and at equal volume, and repairs the result if need be."""

    name = "rounding"

    def near(self, solution: NodeSolution, clock: Clock, *, thorough: bool) -> None:
        """Try the roundings of the relaxation's control."""
        relaxed = solution.control
        admissible, volumes = self.model.admissible, self.model.volumes
        if admissible.integer:
            levels, thresholds = admissible.levels, [0.5, 0.3, 0.7]
            if thorough and not self.model.has_huge_mesh:
                thresholds += [0.4, 0.6, 0.1, 0.9, 0.01, 0.99]
            candidates = [levels.floor(levels.moved(relaxed, 1 - part)) for part in thresholds]
            candidates += map(levels.at, _of_equal_volume(levels.position(relaxed), volumes))
        else:
            # An interior-point method stops just short of the bounds.
            near = 1e-6 * admissible.span
            snapped = np.where(relaxed - admissible.lower < near, admissible.lower, relaxed)
            snapped = np.where(admissible.upper - relaxed < near, admissible.upper, snapped)
            candidates = [relaxed, snapped]
        if thorough:
            candidates.append(np.full(len(relaxed), np.average(relaxed, weights=volumes)))
        refused = [
            not self.offer(c) for c in candidates if not (self.incumbent.best and clock.expired)
        ]
        if refused and (any(refused) if thorough else all(refused)) and not clock.expired:
            brief = clock.at_most(max(settings().least_primal_work, clock.spent / 20))
            self.incumbent.offer_repaired(relaxed, brief, self.name)
        if self.model.responses.has_limits and not (admissible.integer or clock.expired):
            found = None if admissible.violation(snapped) else evaluate(self.condensed, snapped)
            self.accept(found and restored(found, clock))


def _of_equal_volume(relaxed: Floats, volumes: Floats) -> list[Floats]:
    """Round up the largest fractions, until just short of the integral and just past it."""
    floor = np.floor(relaxed + 1e-6)
    fractions = relaxed - floor
    # Cells are numbered in spatial order, so a plateau is filled from one side.
    order = np.argsort(-fractions.round(4), kind="stable")
    count = np.searchsorted(np.cumsum(volumes[order]), volumes @ fractions)
    return [floor + (np.argsort(order) < raised) for raised in (count, count + 1)]

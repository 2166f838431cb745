"""SIMP: optimality criteria for a compliance, in which mixtures become ever less efficient.

A cell with the density `θ` gets the stiffness of `θ^p`, and the exponent rises gradually. A filter
on the gains keeps thin members from forming, and is faded out before the end.
"""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from dolfinx_mcc.bounds.compliance.structure import Compliance
from dolfinx_mcc.model import Floats
from dolfinx_mcc.model.arrays import TINY, scale_rows
from dolfinx_mcc.runtime import Clock

# The longest move of a density in one step, and the least density.
_MOVE, _LEAST = 0.2, 1e-3
# The parts of a run between which the filter fades.
_FADING = (0.6, 0.8)


@dataclass(frozen=True)
class Course:
    """The most steps of a run, and how often its filter averages each cell with its neighbours."""

    steps: int
    passes: float

    def exponent(self, progress: float) -> float:
        """Fine patterns need a gentle start, and a filter needs a stiff one."""
        first, last = (2.5, 5.0) if self.passes else (1.2, 4.0)
        return float(first * (last / first) ** progress)


class Penaliser:
    """Leads a mixture to a design in which each control is at one of its bounds."""

    def __init__(self, structure: Compliance) -> None:
        self._structure, model = structure, structure.model
        admissible = model.admissible
        self._width = admissible.upper - admissible.lower
        self._span = structure.signs * self._width
        adjacent = model.variation.adjacency(model.num_controls)
        near = adjacent + sp.diags_array(adjacent.sum(axis=1) + TINY)
        self._filter = scale_rows(near, 1 / near.sum(axis=1))
        self._rows = admissible.rows.toarray() * self._span
        room = (
            np.array([admissible.row_lower, admissible.row_upper])
            - admissible.rows @ structure.soft
        )
        self._limits = room + np.outer([-0.5, 0.5], admissible.row_slack)

    def design(self, start: Floats, course: Course, clock: Clock) -> Floats:
        """Hurry if the clock asks for it. The result may violate a constraint."""
        structure, seconds = self._structure, clock.remaining
        density = structure.thickness(start) / np.where(self._width > 0, self._width, 1)
        density, prices = np.clip(density, _LEAST, 1), np.zeros(len(self._rows))
        for step in range(course.steps):
            if clock.expired:
                break
            progress = max(step / (course.steps - 1), np.nan_to_num(1 - clock.remaining / seconds))
            exponent = course.exponent(progress)
            thickness = self._width * density**exponent
            gains = (
                exponent * thickness * np.maximum(structure.energies(structure.field(thickness)), 0)
            )
            gains = (
                self._filtered(gains, np.interp(progress, _FADING, [course.passes, 0])) / density
            )
            point = np.append(1.0, structure.soft + self._span * density)
            costs = structure.rest.objective.gradient(point)[1:] * self._span
            density = self._step(density, gains, costs, prices)
        admissible, is_dense = structure.model.admissible, self._densest(density)
        return np.where(is_dense == (structure.signs > 0), admissible.upper, admissible.lower)

    def _filtered(self, gains: Floats, passes: float) -> Floats:
        volumes = self._structure.model.volumes
        values = gains / volumes
        for done in range(int(np.ceil(passes))):
            values = values + min(passes - done, 1) * (self._filter @ values - values)
        return values * volumes

    def _step(self, density: Floats, gains: Floats, costs: Floats, prices: Floats) -> Floats:
        """The next densities. The constraints' prices are found one at a time, in place."""
        least, most = np.maximum(density - _MOVE, _LEAST), np.minimum(density + _MOVE, 1)

        def moved() -> Floats:
            total = costs + prices @ self._rows
            ratio = (gains + np.maximum(-total, 0) + TINY) / (np.maximum(total, 0) + TINY)
            return np.clip(density * np.sqrt(ratio), least, most)

        for index, row in enumerate(self._rows):
            prices[index] = 0
            value = row @ moved()
            limit = np.clip(value, *self._limits[:, index])
            unit = np.sign(value - limit) * (gains + np.abs(costs)).sum() / (np.abs(row).sum() or 1)
            low, high = -20.0, 20.0
            for _ in range(20 if unit else 0):
                prices[index] = unit * np.exp(middle := (low + high) / 2)
                low, high = (middle, high) if unit * (row @ moved() - limit) > 0 else (low, middle)
        return moved()

    def _densest(self, density: Floats) -> np.ndarray:
        """The densest cells: as many as the constraints allow, and the densities add up to."""
        order = np.argsort(-density, kind="stable")
        values = np.cumsum(np.pad(self._rows[:, order], ((0, 0), (1, 0))), axis=1).T
        fits = np.all((self._limits[0] <= values) & (values <= self._limits[1]), axis=1)
        misses = np.abs(np.arange(len(fits)) - density.sum()) + len(fits) * ~fits
        return np.argsort(order) < np.argmin(misses)

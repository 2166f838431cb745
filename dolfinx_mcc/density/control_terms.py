"""The total variation and the linear constraints, as functions for the density method."""

import numpy as np

from dolfinx_mcc.model import AdmissibleSet, Floats, Ints
from dolfinx_mcc.model.arrays import row_maxima, scale_rows

# So many constraints become limits of their own. Shorter ones enter an augmented Lagrangian.
_LONG_ROWS = 8
# Its penalty for a violation by one level, beside the objective's mean slope, and the part of
# their step that its multipliers take.
_PENALTY, _UPDATE = 10.0, 0.3
# Jumps are smoothed below this part of a level.
_SMOOTHING = 0.1


def long_rows(admissible: AdmissibleSet) -> Ints:
    """The few constraints with the most controls."""
    lengths = np.diff(admissible.rows.indptr)[: admissible.num_limits]
    return np.argsort(-lengths, kind="stable")[:_LONG_ROWS]


def long_limits(admissible: AdmissibleSet) -> Floats:
    """A row for each finite side of those, whose product with `(1, w)` is at most zero."""
    rows = long_rows(admissible)
    ends = np.append(admissible.row_upper[rows], -admissible.row_lower[rows])
    ends, dense = ends + np.tile(admissible.row_slack[rows], 2), admissible.rows[rows].toarray()
    return np.column_stack([-ends, np.vstack([dense, -dense])])[np.isfinite(ends)]


class ControlTerms:
    """Keeps the multipliers of the short constraints from step to step."""

    def __init__(self, admissible: AdmissibleSet, fines: Floats) -> None:
        self._admissible, step = admissible, admissible.levels.least_step
        units = np.where((sizes := row_maxima(admissible.rows)) > 0, sizes, 1.0) * step
        self._rows = scale_rows(admissible.rows, 1 / units)
        self._limits = np.array([admissible.row_lower, admissible.row_upper]) / units
        self._long = long_rows(admissible)
        self._dense = np.vstack([self._rows[self._long].toarray(), fines[:, 1:]])
        self._ends = np.hstack([self._limits[:, self._long], -np.tile(fines[:, 0], (2, 1))])
        self._multipliers = np.zeros(len(units))

    def variation(self, control: Floats) -> tuple[float, Floats]:
        """The smoothed total variation, and its gradient."""
        edges, least = self._admissible.variation, _SMOOTHING * self._admissible.levels.least_step
        lengths = np.hypot(jumps := edges.jumps(control), least)
        slope = edges.divergence(edges.weight * jumps / lengths, len(control))
        return float(edges.weight @ (jumps**2 / lengths)), slope

    def penalty_slope(self, control: Floats, slope: Floats) -> Floats:
        """What the short constraints add to the objective's gradient."""
        shifted = self._rows @ control + self._multipliers
        excess = shifted - np.clip(shifted, *self._limits)
        excess[self._long] = 0
        self._multipliers += _UPDATE * (excess - self._multipliers)
        size = np.abs(slope).mean() * self._admissible.levels.least_step
        return _PENALTY * size * (excess @ self._rows)

    def limits(self, control: Floats, slope: Floats) -> tuple[Floats, Floats]:
        """Any budget, the long constraints and the fines as limits `g ≤ 0`, and their gradients.

        Convex approximations of both sides of an equality would leave no room to move, so each
        constraint has only the side that the objective's gradient presses on, or that is far off.
        """
        (least, most), values = self._ends, self._dense @ control
        far = 0.02 * np.abs(self._dense) @ self._admissible.span
        is_upper = np.where(self._dense @ slope < 0, values > least - far, values > most + far)
        is_upper = np.isfinite(most) & (is_upper | ~np.isfinite(least))
        excess = np.where(is_upper, values - most, least - values)
        rows = np.where(is_upper, 1, -1)[:, None] * self._dense
        if (budget := self._admissible.budget) < np.inf:
            total, row = self.variation(control)
            excess, rows = np.append(total - budget, excess), np.vstack([row, rows])
        return excess, rows

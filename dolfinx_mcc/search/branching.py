"""How to split a box in two."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from dolfinx_mcc.bounds.relaxed import Relaxed
from dolfinx_mcc.model import Box, Floats, Mask, Model
from dolfinx_mcc.model.arrays import sum_by

_FRACTIONAL = 1e-4
# Intervals below this fraction of their first width are not split again.
_NARROWEST = 1e-9


@dataclass(frozen=True)
class Split:
    """One variable is at most `below` in the first part, and at least `above` in the second."""

    on_state: bool
    index: int
    below: float
    above: float

    def parts(self, box: Box) -> tuple[Box, Box]:
        """The two boxes."""
        size = len(box.state_lower if self.on_state else box.control_lower)
        none, below, above = (np.full(size, np.nan) for _ in range(3))
        below[self.index], above[self.index] = self.below, self.above
        if self.on_state:
            return box.with_states(slice(None), none, below), box.with_states(
                slice(None), above, none
            )
        return box.with_controls(none, below), box.with_controls(above, none)


def split_by_fraction(model: Model, box: Box, control: Floats) -> Split | None:
    """Split the most fractional plateau, or else the widest interval. None if all are narrow."""
    free = _free(model, box)
    return _on_plateau(model, box, control) or (
        _on_widest(model, box, free) if free.any() else None
    )


def split_by_error(model: Model, box: Box, relaxed: Relaxed, root: Box) -> Split | None:
    """Split the most fractional plateau, or else where the products are most wrong."""
    free = _free(model, box)
    if not free.any():
        return None
    control = np.clip(relaxed.control, box.control_lower, box.control_upper)
    if split := _on_plateau(model, box, control):
        return split
    # What each product's departure from y·w is worth to the objective.
    costs = np.abs(model.coupling.T @ relaxed.multipliers.adjoint)
    errors = costs * np.abs(relaxed.products - model.products(relaxed.state, relaxed.control))
    errors = np.nan_to_num(errors) * free[model.product_control]

    scores = model.per_control(errors)
    if not relaxed.converged or not scores.sum() > 0:
        return _on_widest(model, box, free)
    cell = _middle_of_plateau(model, control, scores > 1e-6 * scores.max(), scores)

    # Halving a state's interval gains more than halving a control's that is already far narrower.
    state = int(np.argmax(model.per_state(errors)))
    shrunk = box.control_width[cell] / root.control_width[cell]
    if box.state_width[state] > 8 * shrunk * root.state_width[state]:
        point = _inside(relaxed.state[state], box.state_lower[state], box.state_upper[state])
        return Split(True, state, point, point)
    return split_at(model, box, cell, control[cell])


def _free(model: Model, box: Box) -> Mask:
    admissible = model.admissible
    width = admissible.upper - admissible.lower
    return box.control_width > (0 if admissible.integer else _NARROWEST * width)


def _on_plateau(model: Model, box: Box, control: Floats) -> Split | None:
    control = np.clip(control, box.control_lower, box.control_upper)
    position = model.admissible.levels.position(control)
    fraction = np.abs(position - np.round(position))
    if not (model.admissible.integer and np.any(fractional := fraction > _FRACTIONAL)):
        return None
    cell = _middle_of_plateau(model, control, fractional, fraction**2 * model.volumes)
    return split_at(model, box, cell, control[cell])


def _on_widest(model: Model, box: Box, free: Mask) -> Split:
    cell = int(np.argmax(free * box.control_width * model.volumes))
    return split_at(model, box, cell, box.control_centre[cell])


def split_at(model: Model, box: Box, cell: int, value: float) -> Split:
    """Split one control near a value."""
    lower, upper = box.control_lower[cell], box.control_upper[cell]
    if model.admissible.integer:
        levels = model.admissible.levels
        at, lowest, highest = levels.position(np.array([value, lower, upper]))
        below = np.clip(np.floor(at + _FRACTIONAL), lowest, highest - 1)
        return Split(False, cell, *levels.at(np.array([below, below + 1])).tolist())
    point = _inside(value, lower, upper)
    return Split(False, cell, point, point)


def _inside(value: float, lower: float, upper: float) -> float:
    """A point near the value that leaves both parts a fair share of the interval."""
    margin = 0.1 * (upper - lower)
    return float(np.clip(value, lower + margin, upper - margin))


def _middle_of_plateau(model: Model, control: Floats, eligible: Mask, scores: Floats) -> int:
    """The innermost cell of the plateau with the highest score.

    The total variation then moves the whole plateau along with that cell.
    """
    variation, size = model.variation, model.num_controls
    head, tail = variation.head, variation.tail
    level = (
        np.abs(variation.jumps(control))
        <= 1e-3 * np.ptp(control[eligible]) + 1e-5 * np.abs(control).max()
    )
    joined = (
        level & eligible[head] & eligible[tail] & (model.alpha > 0 or not model.admissible.is_box)
    )
    graph = sp.coo_array((np.ones(joined.sum()), (head[joined], tail[joined])), shape=(size, size))
    count, labels = connected_components(graph, directed=False)
    inside = eligible & (labels == np.argmax(sum_by(labels, scores * eligible, count)))

    # Peel the plateau from its rim, a layer at a time.
    while True:
        rim = np.zeros(size, dtype=bool)
        crossing = inside[head] != inside[tail]
        rim[head[crossing]] = rim[tail[crossing]] = True
        if not crossing.any() or not np.any(inside & ~rim):
            break
        inside &= ~rim
    cells = np.flatnonzero(inside)
    return int(cells[len(cells) // 2])

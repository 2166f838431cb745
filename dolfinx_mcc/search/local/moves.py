"""The ways to leave a control, as the variables of a linear program."""

from dataclasses import dataclass
from typing import Self

import numpy as np
import scipy.sparse as sp

from dolfinx_mcc.model import AdmissibleSet, Floats, Sparse
from dolfinx_mcc.model.arrays import from_entries, largest, power_of_two


@dataclass(frozen=True, eq=False)
class Moves:
    """The controls `w + unit·change·t`, for `0 ≤ t ≤ room` with `order·t ≤ order_limits`.

    For a discrete control, they are admissible levels exactly where `t` is integer.
    """

    unit: float
    change: Sparse
    room: Floats
    order: Sparse
    order_limits: Floats

    @classmethod
    def from_control(cls, admissible: AdmissibleSet, control: Floats) -> Self:
        """A rise and a fall for each control, or with listed levels a switch for each step."""
        if admissible.integer and admissible.levels.listed is not None:
            return cls._of_staircases(admissible, admissible.levels.listed, control)
        size, each = len(control), np.arange(len(control))
        unit = 1.0 if admissible.integer else power_of_two(largest(admissible.span))
        change = from_entries((size, 2 * size), (each, each, 1.0), (each, size + each, -1.0))
        room = np.concatenate([admissible.upper - control, control - admissible.lower])
        return cls(unit, change, room / unit, sp.csr_array((0, 2 * size)), np.empty(0))

    @classmethod
    def _of_staircases(cls, admissible: AdmissibleSet, levels: Floats, control: Floats) -> Self:
        """Each variable turns one step on or off. A step is on only if the one below is."""
        is_within = (admissible.lower[:, None] <= levels[:-1]) & (
            levels[1:] <= admissible.upper[:, None]
        )
        cell, step = np.nonzero(is_within)
        is_on, each = 1.0 * (control[cell] >= levels[step + 1]), np.arange(len(cell))
        signs, heights = 1 - 2 * is_on, np.diff(levels)
        unit = power_of_two(largest(heights))
        change = from_entries((len(control), len(cell)), (cell, each, signs * heights[step] / unit))
        below = np.flatnonzero(np.diff(cell) == 0)
        rows, above = np.arange(len(below)), below + 1
        order = from_entries(
            (len(below), len(cell)), (rows, above, signs[above]), (rows, below, -signs[below])
        )
        return cls(unit, change, np.ones(len(cell)), order, is_on[below] - is_on[above])

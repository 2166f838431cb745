"""Conditions from a smallest feature, on the switches of one level.

- Where one of `a` and `b` must have the value of `x`: `(x − a)(x − b) = 0`. On a grid, that keeps
  two jumps in a row a disc apart.
- Around a vertex or an edge, `a, b, c, d` cannot alternate: `(a − b)(d − c) ≥ 0`. With four values,
  or several components, the switches of one level can.
"""

import numpy as np

from dolfinx_mcc.bounds.semidefinite.families import Family, products
from dolfinx_mcc.bounds.semidefinite.lifting import Lifting
from dolfinx_mcc.bounds.semidefinite.switches import Switches
from dolfinx_mcc.model import Ints
from dolfinx_mcc.model.patterns import pinches, zigzags
from dolfinx_mcc.settings import settings

# It only balances the penalties.
FACTOR = 0.3


def of_features(lifting: Lifting) -> list[Family]:
    """The conditions that a smallest feature implies. There are none if the problem has none."""
    admissible, switches = lifting.model.admissible, lifting.switches
    if not (
        (features := admissible.features) and switches.are_binary and settings().uses("patterns")
    ):
        return []
    components = np.arange(features.compared)[:, None, None]
    triples = (pinches(features) * features.width + components).reshape(-1, 3)
    found = [_family("pinch", "zero", triples[:, [0, 1, 0, 2]], switches)]
    span = np.ptp(admissible.levels.position(np.append(admissible.lower, admissible.upper)))
    if features.width == 1 and span <= 2:
        found.append(_family("zigzag", "positive", zigzags(features)[:, [0, 1, 3, 2]], switches))
    return found


def _family(label: str, kind: str, controls: Ints, switches: Switches) -> Family:
    """`(p − q)(r − s)` for rows of four controls, at each level where that is not constant."""
    steps, (lower, upper) = switches.steps_per_control, switches.positions
    names = np.arange(len(controls) * steps)
    controls = controls[names // steps]
    # The levels are counted in the model's bounds, so that a name means the same in all boxes.
    levels = switches.first_level[controls].min(axis=1, keepdims=True) + (names % steps)[:, None]
    is_on, is_off = levels <= lower[controls], levels > upper[controls]
    is_free = ~(is_on | is_off)
    step = np.where(is_free, levels - switches.first_level[controls], 0).astype(int)
    rows, signs = is_free * switches.rows[switches.name(controls, step)], 1.0 - 2 * is_off
    is_same = (rows[:, ::2] == rows[:, 1::2]) & (signs[:, ::2] == signs[:, 1::2])
    kept = is_free.any(axis=1) & ~is_same.any(axis=1)
    p, q, r, s = zip(signs[kept].T * np.array([[1], [-1], [1], [-1]]), rows[kept].T, strict=True)
    entries = products(np.arange(np.count_nonzero(kept)), [p, q], [r, s])
    return Family(label, kind, names[kept], entries.times(FACTOR))

"""Domain propagation: what the conditions on a discrete control leave of its bounds."""

import numpy as np

from dolfinx_mcc.model import AdmissibleSet, Box
from dolfinx_mcc.model.arrays import entries_of, sum_by
from dolfinx_mcc.model.rounding import rounding_matrix

_MOST_ROUNDS = 8


def propagated(admissible: AdmissibleSet, box: Box) -> Box:
    """A part of the box with all of its admissible controls. It may be empty."""
    if admissible.integer and admissible.rows.nnz:
        box = _by_rows(admissible, box)
    return admissible.within_rules(box)


def _by_rows(admissible: AdmissibleSet, box: Box) -> Box:
    (row, control, entries), count = entries_of(admissible.rows), len(admissible.row_lower)
    slack = admissible.row_slack + 8 * rounding_matrix(admissible.rows) @ box.control_magnitude
    for _ in range(_MOST_ROUNDS):
        lower, upper = box.control_lower.copy(), box.control_upper.copy()
        for sign, limits in ((1, admissible.row_upper), (-1, admissible.row_lower)):
            slopes = sign * entries
            cheapest = np.where(slopes > 0, box.control_lower[control], box.control_upper[control])
            room = (sign * limits + slack - sum_by(row, slopes * cheapest, count))[row]
            is_tight = (room < np.abs(slopes) * box.control_width[control]) & (slopes != 0)
            ends = cheapest[is_tight] + room[is_tight] / slopes[is_tight]
            rises, cells = slopes[is_tight] > 0, control[is_tight]
            np.minimum.at(upper, cells[rises], admissible.levels.floor(ends[rises]))
            np.maximum.at(lower, cells[~rises], admissible.levels.ceil(ends[~rises]))
        if np.array_equal([lower, upper], [box.control_lower, box.control_upper]):
            break
        if (box := box.with_controls(lower + 0.0, upper + 0.0)).is_empty:
            break
    return box

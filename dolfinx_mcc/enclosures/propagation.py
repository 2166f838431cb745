"""Domain propagation: what the conditions on a discrete control leave of its bounds."""

import numpy as np

from dolfinx_mcc.model import AdmissibleSet, Box, Levels
from dolfinx_mcc.model.arrays import entries_of, sum_by
from dolfinx_mcc.model.features import Features
from dolfinx_mcc.model.rounding import rounding_matrix

_MOST_ROUNDS, _MOST_VALUES = 8, 16


def propagated(admissible: AdmissibleSet, box: Box) -> Box:
    """A part of the box with all of its admissible controls. It may be empty."""
    if admissible.integer and admissible.rows.nnz:
        box = _by_rows(admissible, box)
    for _ in range(_MOST_ROUNDS if admissible.features else 0):
        assert admissible.features is not None
        before, box = (
            box,
            _by_stars(admissible.features, admissible.levels, _by_discs(admissible.features, box)),
        )
        if box.is_empty or np.array_equal(before.control_width, box.control_width):
            break
    return box


def _by_stars(features: Features, levels: Levels, box: Box) -> Box:
    """A cell cannot take the value of a fixed one if no cells of their star could link them."""
    stars, bounds = features.stars, (box.control_lower.copy(), box.control_upper.copy())
    lower, upper = map(features.values, bounds)
    is_fixed = np.all(lower == upper, axis=1)
    for value in np.unique(lower[is_fixed], axis=0)[:_MOST_VALUES]:
        may_have = np.all((lower <= value) & (value <= upper), axis=1)
        pieces, taken = stars.pieces(may_have), np.full(len(stars.places), -1)
        has_it = (is_fixed & may_have)[stars.part]
        taken[stars.star[has_it]] = pieces[has_it]
        is_cut_off = may_have[stars.part] & (taken[stars.star] >= 0) & (taken[stars.star] != pieces)
        parts = np.unique(stars.part[is_cut_off])
        # Bounds can leave out a value only at an end of the one control that is still free, if any.
        widths = upper[parts] > lower[parts]
        is_last = widths.sum(axis=1, keepdims=True) - widths == 0
        for ends, way in ((lower, 1), (upper, -1)):
            beyond = levels.nearest(levels.moved(value, way))
            beyond = np.where(beyond == value, way * np.inf, beyond)
            ends[parts] = np.where(is_last & (ends[parts] == value), beyond, ends[parts])
    return box.with_controls(*bounds)


def _by_discs(features: Features, box: Box) -> Box:
    """Each cell has a value that some disc of it can have throughout."""
    least, most = features.common_bounds(box.control_lower, box.control_upper)
    is_possible = np.all(least <= most, axis=1, keepdims=True)
    discs, starts = features.needs.indices, features.needs.indptr[:-1]
    least = np.minimum.reduceat(np.where(is_possible, least, np.inf)[discs], starts)
    most = np.maximum.reduceat(np.where(is_possible, most, -np.inf)[discs], starts)
    lower, upper = box.control_lower.copy(), box.control_upper.copy()
    np.maximum.at(features.values(lower), features.needy, least)
    np.minimum.at(features.values(upper), features.needy, most)
    return box.with_controls(lower, upper)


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

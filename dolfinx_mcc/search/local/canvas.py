"""A design and an admissible set, as the brush's kernels take them."""

from functools import lru_cache

import numpy as np
import scipy.sparse as sp

from dolfinx_mcc.model import AdmissibleSet, Floats, Ints, Mask, Sparse, Variation
from dolfinx_mcc.model.arrays import from_entries, row_maxima, selection
from dolfinx_mcc.model.features import Features
from dolfinx_mcc.search.local.disc_kernel import Canvas, Rule

# Besides those of the design and the bounds, the palette has at most so many values.
_COLOURS = 32
# A move changes at most so many discs' worth of parts, and notes so many faults.
_DISCS, _SUSPECTS = 3, 256
# A constraint's penalty for one cell, times the root of its length.
_PENALTY = 3.0


def canvas_of(
    admissible: AdmissibleSet, features: Features, control: Floats, may_move: Mask
) -> tuple[Floats, Canvas]:
    """The palette, and a design in its colours."""
    shape, stars, necks = (-1, features.width), features.stars, features.necks
    own, ends = (
        control.reshape(shape),
        np.reshape([*map(admissible.clip, admissible.scale_bounds)], shape),
    )
    others = np.unique(admissible.clip(admissible.mixtures(1)[0]).reshape(shape), axis=0)
    others = others[:: 1 + len(others) // _COLOURS]
    if features.compared < features.width:
        # A part that cannot move takes the colour of free ones with its value, whatever it hides.
        is_still = ~may_move.reshape(shape).any(axis=1)
        own, free = own.copy(), np.vstack([own[~is_still], own])
        _, first, label = np.unique(
            free[:, : features.compared], axis=0, return_index=True, return_inverse=True
        )
        own[is_still] = free[first[label[-len(own) :]]][is_still]
    has_level = ~np.isnan(features.wanted)
    levels = features.wanted[has_level].reshape(shape)
    palette, colours = np.unique(
        np.vstack([own, ends, others, np.unique(levels, axis=0)]), axis=0, return_inverse=True
    )
    lower = np.where(may_move, admissible.lower, control).reshape(shape)[:, None]
    upper = np.where(may_move, admissible.upper, control).reshape(shape)[:, None]
    faults = len(features.needy) + len(stars.places) + len(necks.parts)
    most_stars = np.bincount(np.append(stars.part, necks.parts)).max(initial=0)
    changes = _DISCS * np.diff(features.discs.indptr).max() + 2
    return palette, Canvas(
        colours=colours[: len(own)].astype(np.int64),
        is_allowed=np.all((lower <= palette) & (palette <= upper), axis=2),
        wanted=np.where(has_level, np.searchsorted(palette[:, 0], features.wanted), -1),
        is_neckless=necks.applies_to(palette[:, 0]),
        sums=np.zeros((features.discs.shape[0], 2), np.int64),
        tally=np.zeros(faults, np.int64),
        fines=np.ones(faults + 1),
        counts=np.zeros(5, np.int64),
        changes=np.zeros((changes, 2), np.int64),
        suspects=np.zeros(_SUSPECTS, np.int64),
        recounted=np.zeros((changes * most_stars, 2), np.int64),
        roots=np.zeros(np.bincount(stars.star).max(initial=0), np.int64),
    )


@lru_cache(maxsize=1)
def rule_of(features: Features, edges: Variation) -> Rule:
    """The edges say which parts are neighbours."""
    stars, necks, size = features.stars, features.necks.parts, features.discs.shape[1]
    count, slots = len(stars.places) + len(necks), np.append(stars.part, necks)
    star = np.append(stars.star, np.arange(len(stars.places), count).repeat(necks.shape[1]))
    members = from_entries((count, size), (star, slots, 1.0))
    starts, of_links = np.searchsorted(star, np.arange(count + 1)), stars.star[stars.links[0]]
    link_starts = 2 * np.searchsorted(of_links, np.arange(count + 1))
    owner = selection(np.arange(size * features.width) // features.width, size)
    return Rule(
        parts=_table(features.discs),
        discs=_table(features.discs_of_parts),
        needs=_table(features.needs.T.tocsr()),
        # A hinge may be mended by any disc of one of its parts.
        cures=_table(sp.vstack([features.needs, members @ features.discs_of_parts], format="csr")),
        stars=_table(members.T.tocsr()),
        slots=_listed(starts, slots),
        links=_listed(link_starts, (stars.links - starts[of_links]).T.ravel()),
        neighbours=_table(sp.csr_array(owner.T @ edges.adjacency(owner.shape[0]) @ owner)),
    )


def table_and_entries(matrix: Sparse) -> tuple[Ints, Floats]:
    """The table of a matrix's columns, and its entries in the same places."""
    return _table(matrix), np.append(np.zeros(len(matrix.indptr)), matrix.data)


def sums_of(
    admissible: AdmissibleSet, control: Floats, volume: float, radius: float, cost: float
) -> Floats:
    """A ledger's, with no multipliers, and with penalties for the volume and the cost of a cell."""
    edges, slack = admissible.variation, admissible.row_slack / 2
    values = np.append(admissible.rows @ control, [edges(control), 0.0])
    lower = np.append(admissible.row_lower - slack, [-np.inf, -np.inf])
    upper = np.append(
        admissible.row_upper + slack, [admissible.budget + admissible.budget_slack / 2, radius]
    )
    units = np.append(row_maxima(admissible.rows), [edges.weight.max(initial=0), volume])
    units = np.where(units > 0, units, 1.0) * admissible.levels.least_step
    lengths = np.maximum(np.append(np.diff(admissible.rows.indptr), [len(control)] * 2), 1)
    penalties = _PENALTY * cost / (units**2 * np.sqrt(lengths))
    return np.column_stack([values, lower, upper, 0 * values, penalties])


def _table(matrix: Sparse) -> Ints:
    return _listed(matrix.indptr, matrix.indices)


def _listed(starts: Ints, items: Ints) -> Ints:
    return np.append(starts + len(starts), items).astype(np.int64)

"""The rule of a smallest feature, for a discrete control.

A *disc* is the parts of all cells near one cell. Each free cell has a *need*: one of the discs that
hold it must have one value throughout. A *star* is the cells around a vertex, or in 3D around an
edge. Those of one value must hang together through the star's facets, or else they form a *hinge*.
Where discs have square corners, they must not touch along a single facet, which is a *neck*.
The value of a part is that of all its components together.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from dolfinx_mcc.model.arrays import Floats, Ints, Mask, Sparse
from dolfinx_mcc.model.box import Box
from dolfinx_mcc.model.levels import Levels
from dolfinx_mcc.model.rule import Rule

# Propagation looks at so many values of the fixed cells.
_MOST_VALUES = 16


@dataclass(frozen=True, eq=False)
class Stars:
    """Each has a *slot* for each of its cells. Slots and links are in the order of their stars.

    Attributes:
        star: The star of each slot.
        part: The part of each slot's cell.
        links: Two rows, with the slots that share a facet.
        places: A point of each star, for messages.
    """

    star: Ints
    part: Ints
    links: Ints
    places: Floats

    def pieces(self, values: Ints | Floats | Mask) -> Ints:
        """A label for each slot, which it shares with those that its value links it to."""
        own, size = values[self.part], len(self.star)
        kept = self.links[:, own[self.links[0]] == own[self.links[1]]]
        graph = sp.coo_array((np.ones(kept.shape[1]), tuple(kept)), shape=(size, size))
        return connected_components(graph, directed=False)[1]

    def hinged(self, values: Ints | Floats | Mask) -> Mask:
        """Whether each slot is parted from another of its value, for one value on each part."""
        own, pieces, size = values[self.part], self.pieces(values), len(self.star)
        group = np.unique(own, return_inverse=True)[1] + size * self.star.astype(np.int64)
        group = np.unique(group, return_inverse=True)[1]
        return np.bincount(pieces)[pieces] < np.bincount(group)[group]


@dataclass(frozen=True, eq=False)
class Necks:
    """The facets of a square grid that must be no necks.

    Attributes:
        parts: For each, its two parts, the two others at one end, and the two at the other end.
        levels: The values that may have no neck. NaN stands for all.
        places: A point of each, for messages.
    """

    parts: Ints
    levels: Floats
    places: Floats

    def applies_to(self, values: Ints | Floats) -> Mask:
        """Whether each of some values may have no neck."""
        return np.isin(values, self.levels) | np.isnan(self.levels).any()

    def formed(self, values: Ints | Floats) -> Mask:
        """Whether each facet joins cells of one value, and has another value at both its ends."""
        own = values[self.parts]
        is_other = (own != own[:, :1]).reshape(-1, 3, 2).any(axis=2)
        return np.all(is_other == [False, True, True], axis=1) & self.applies_to(own[:, 0])


@dataclass(frozen=True, eq=False)
class Features(Rule):
    """The rule in this module's docstring.

    Attributes:
        width: The number of controls on each part.
        compared: How many of those make up its value. The others are hidden products.
        cells_across: About how many parts lie across a disc. A hint for filters.
        discs: For each, a row with ones at its parts.
        wanted: The value that each disc is for, or NaN for any.
        needs: For each, a row with ones at its discs.
        needy: For each requirement to lie in a disc, the part that it applies to.
        places: The midpoint of each need's cell, for messages.
    """

    width: int
    compared: int
    cells_across: float
    discs: Sparse
    wanted: Floats
    needs: Sparse
    needy: Ints
    places: Floats
    stars: Stars
    necks: Necks

    @cached_property
    def discs_of_parts(self) -> Sparse:
        """The transposed discs."""
        return self.discs.T.tocsr()

    @property
    def members(self) -> float:
        """The mean number of parts in a disc."""
        return float(self.discs.nnz / self.discs.shape[0])

    def discs_for(self, control: Floats) -> Sparse:
        """The discs that may have the value that a control has on their first part."""
        values = control[self.discs.indices[self.discs.indptr[:-1]] * self.width]
        return self.discs[np.isnan(self.wanted) | (self.wanted == values)]

    def controls(self, parts: Ints) -> Ints:
        """The numbers of the controls on some parts."""
        return (parts[:, None] * self.width + np.arange(self.width)).ravel()

    def values(self, control: Floats) -> Floats:
        """A view of a control, with each part's value in a row."""
        return control.reshape(-1, self.width)[:, : self.compared]

    def common_bounds(self, lower: Floats, upper: Floats) -> tuple[Floats, Floats]:
        """For each disc, a row with the bounds that hold on all of its parts and its level."""
        members, starts = self.discs.indices, self.discs.indptr[:-1]
        least, most = (self.values(ends)[members] for ends in (lower, upper))
        return (
            np.fmax(np.maximum.reduceat(least, starts), self.wanted[:, None]),
            np.fmin(np.minimum.reduceat(most, starts), self.wanted[:, None]),
        )

    def violation(self, control: Floats) -> str | None:
        """How a control breaks the rule, if it does."""
        is_even = np.all(np.equal(*self.common_bounds(control, control)), axis=1)
        if len(unmet := np.flatnonzero(self.needs @ is_even == 0)):
            return (
                f"it breaks min_feature: {len(unmet)} of its cells are in no disc of their own "
                f"value, such as the one at {point(self.places[unmet[0]])}"
            )
        rows = self.values(control)
        values = control if self.width == 1 else np.unique(rows, axis=0, return_inverse=True)[1]
        if len(hinges := np.unique(self.stars.star[self.stars.hinged(values)])):
            return (
                f"it breaks min_feature: cells of one value meet only at a vertex or an edge, "
                f"{len(hinges)} times, such as at {point(self.stars.places[hinges[0]])}"
            )
        if len(necks := np.flatnonzero(self.necks.formed(values))):
            return (
                f"it breaks min_feature: cells of one value meet along a single facet, "
                f"{len(necks)} times, such as at {point(self.necks.places[necks[0]])}"
            )
        return None

    def counted_from(self, origin: float) -> Self:
        """The rule for `w − origin`."""
        necks = replace(self.necks, levels=self.necks.levels - origin)
        return replace(self, wanted=self.wanted - origin, necks=necks)

    def propagated(self, box: Box, levels: Levels) -> Box:
        """By the discs, and then by the stars."""
        return self._by_stars(self._by_discs(box), levels)

    def _by_stars(self, box: Box, levels: Levels) -> Box:
        """A cell cannot take the value of a fixed one that their star could not link it to."""
        stars, bounds = self.stars, (box.control_lower.copy(), box.control_upper.copy())
        lower, upper = map(self.values, bounds)
        is_fixed = np.all(lower == upper, axis=1)
        for value in np.unique(lower[is_fixed], axis=0)[:_MOST_VALUES]:
            may_have = np.all((lower <= value) & (value <= upper), axis=1)
            pieces, taken = stars.pieces(may_have), np.full(len(stars.places), -1)
            has_it = (is_fixed & may_have)[stars.part]
            taken[stars.star[has_it]] = pieces[has_it]
            is_cut_off = (
                may_have[stars.part] & (taken[stars.star] >= 0) & (taken[stars.star] != pieces)
            )
            parts = np.unique(stars.part[is_cut_off])
            # Bounds can leave out a value only at an end of the one control that is still free.
            widths = upper[parts] > lower[parts]
            is_last = widths.sum(axis=1, keepdims=True) - widths == 0
            for ends, way in ((lower, 1), (upper, -1)):
                beyond = levels.nearest(levels.moved(value, way))
                beyond = np.where(beyond == value, way * np.inf, beyond)
                ends[parts] = np.where(is_last & (ends[parts] == value), beyond, ends[parts])
        return box.with_controls(*bounds)

    def _by_discs(self, box: Box) -> Box:
        """Each cell has a value that some disc of it can have throughout."""
        least, most = self.common_bounds(box.control_lower, box.control_upper)
        is_possible = np.all(least <= most, axis=1, keepdims=True)
        discs, starts = self.needs.indices, self.needs.indptr[:-1]
        least = np.minimum.reduceat(np.where(is_possible, least, np.inf)[discs], starts)
        most = np.maximum.reduceat(np.where(is_possible, most, -np.inf)[discs], starts)
        lower, upper = box.control_lower.copy(), box.control_upper.copy()
        np.maximum.at(self.values(lower), self.needy, least)
        np.minimum.at(self.values(upper), self.needy, most)
        return box.with_controls(lower, upper)


def point(coordinates: Floats) -> str:
    """For a message."""
    return "(" + ", ".join(f"{x:.6g}" for x in coordinates) + ")"

"""A cell may be solid only if one of its *supporters* is, as casting and printing ask.

With more than two levels, a cell's value is at most the greatest of its supporters'.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Self

import numpy as np
import scipy.sparse as sp

from dolfinx_mcc.model.arrays import (
    TINY,
    Floats,
    Ints,
    Sparse,
    from_entries,
    row_indices,
    selection,
    sum_by,
)
from dolfinx_mcc.model.box import Box
from dolfinx_mcc.model.features import point
from dolfinx_mcc.model.levels import Levels
from dolfinx_mcc.model.rule import Link, Rule

if TYPE_CHECKING:
    from dolfinx_mcc.model.columns import Columns

# The power of Langelaar's smooth maximum, and the width of his smooth minimum.
_POWER, _WIDTH = 40.0, 1e-2


@dataclass(frozen=True, eq=False)
class Precedence(Rule):
    """Its tables are by cell, since parts may support each other in a circle and cells cannot.

    Attributes:
        text: The rule as the user gave it.
        parts: The control of each cell.
        needy: The cells that need a supporter, layer by layer.
        supporters: A row of cells for each of those, padded with −1. They lie in earlier layers,
            and the first is the most direct.
        layers: Where each layer is among the needy.
        places: The midpoints of the needy, for messages.
        void: The least value of the control.
    """

    text: str
    parts: Ints
    needy: Ints
    supporters: Ints
    layers: list[slice]
    places: Floats
    void: float = 0.0

    @classmethod
    def of(cls, text: str, parts: Ints, needy: Ints, supporters: Sparse, places: Floats) -> Self:
        """From a matrix without a cycle, whose rows say how directly each cell is supported."""
        waiting, dependents = np.diff(supporters.indptr), sp.csr_array(supporters.T)
        depths, layer, depth = np.zeros(len(parts), int), np.flatnonzero(waiting == 0), 0
        while len(layer):
            depths[layer], depth = depth, depth + 1
            cells, counts = np.unique(dependents[layer].indices, return_counts=True)
            waiting[cells] -= counts
            layer = cells[waiting[cells] == 0]
        needy = needy[np.argsort(depths[needy], kind="stable")]
        counts = np.diff((own := supporters[needy]).indptr)
        table = np.full((len(needy), counts.max(initial=1)), -1)
        order = np.lexsort((-own.data, row_indices(own)))
        table[np.arange(table.shape[1]) < counts[:, None]] = own.indices[order]
        ends = np.searchsorted(depths[needy], np.arange(depth + 1))
        return cls(text, parts, needy, table, [*map(slice, ends[:-1], ends[1:])], places[needy])

    def violation(self, control: Floats) -> str | None:
        """How a control breaks the rule, if it does."""
        own, others = self._of_parts
        if len(unmet := np.flatnonzero(control[own] > self._padded(control)[others].max(axis=1))):
            return (
                f"it breaks {self.text} in {len(unmet)} of its cells, such as the one at "
                f"{point(self.places[unmet[0]])}"
            )
        return None

    def propagated(self, box: Box, levels: Levels) -> Box:
        """No cell is above its supporters, and a cell's only possible supporter is not below it."""
        (own, others), lower = self._of_parts, self._padded(box.control_lower)
        upper = self._lowered(box.control_upper, -np.inf)
        for layer in reversed(self.layers):
            values, below = lower[own[layer]], others[layer]
            may_bear = (upper[below] >= values[:, None]) & (below >= 0)
            is_only = may_bear & (may_bear.sum(axis=1, keepdims=True) == 1)
            np.maximum.at(lower, below[is_only], values[is_only.any(axis=1)])
        return box.with_controls(lower[:-1], upper[:-1])

    def rows(self, lower: Floats, upper: Floats) -> tuple[Sparse, Floats]:
        """`w ≤ Σ` of the supporters, counted from the void: exact for one, or for two levels."""
        own, others = self._of_parts
        table = np.unique(np.column_stack([own, np.sort(others, axis=1)]), axis=0)
        own, others = table[:, 0], table[:, 1:]
        is_kept = upper[own] > self._padded(lower)[others].max(axis=1)
        is_kept &= np.all(others != own[:, None], axis=1)
        own, others = own[is_kept], others[is_kept]
        row, place = np.nonzero(others >= 0)
        entries = (np.arange(len(own)), own, 1.0), (row, others[row, place], -1.0)
        rows = from_entries((len(own), len(lower)), *entries)
        return rows, self.void * rows.sum(axis=1)

    @cached_property
    def plainest(self) -> "Columns":
        """A casting. It has no holes, whose roofs a smallest feature makes too flat to print."""
        from dolfinx_mcc.model.columns import Columns

        # A cell without any supporter is fixed as void, so it may stand for its own.
        supporters = np.where(self.supporters >= 0, self.supporters, self.needy[:, None])[:, :1]
        return Columns(self.text, self.parts, self.needy, supporters, self.layers, self.places)

    def link(self, densities: Floats) -> Link:
        """Langelaar's filter: layer by layer, the lesser of a cell and its best supporter."""
        printed, kept = np.append(densities[self.parts], 0.0), np.ones(len(self.parts))
        passed = np.zeros(self.supporters.shape)
        # The maximum is exact where all supporters have one half.
        powers = _POWER - np.log2(np.maximum(np.sum(self.supporters >= 0, axis=1), 1))
        for layer in self.layers:
            cells, below = self.needy[layer], printed[self.supporters[layer]]
            most = below.max(axis=1, keepdims=True) + TINY
            terms, power = (below / most) ** (_POWER - 1), powers[layer, None]
            sums = np.sum(terms * below / most, axis=1, keepdims=True) + TINY
            borne = most ** (_POWER / power) * sums ** (1 / power)
            excess = printed[cells] - borne[:, 0]
            kept[cells] = (1 - excess / (length := np.hypot(excess, _WIDTH))) / 2
            passed[layer] = (1 - kept[cells, None]) * _POWER / power * borne / most * terms / sums
            printed[cells] -= (excess + length - _WIDTH) / 2

        def adjoint(rows: Floats) -> Floats:
            found = np.vstack([(rows / self._counts).T[self.parts], 0 * rows[:, 0]])
            for layer in reversed(self.layers):
                shares = passed[layer, :, None] * found[self.needy[layer], None]
                np.add.at(found, self.supporters[layer], shares)
            return (kept * found[:-1].T) @ selection(self.parts, len(densities))

        return sum_by(self.parts, printed[:-1], len(densities)) / self._counts, adjoint

    def repaired(self, control: Floats, lower: Floats, upper: Floats) -> Floats:
        """Take away what has no support, and then build under what is fixed."""
        (own, others), most = self._of_parts, np.append(upper, -np.inf)
        found = self._lowered(control, lower)
        for _ in self.layers:
            before = found.copy()
            for layer in reversed(self.layers):
                values, below = found[own[layer]], others[layer]
                heights = np.where(most[below] >= values[:, None], found[below], -np.inf)
                best = np.take_along_axis(below, heights.argmax(axis=1)[:, None], 1)[:, 0]
                np.maximum.at(found, best, np.minimum(values, most[best]))
            if np.array_equal(before, found):
                break
        return found[:-1]

    def counted_from(self, origin: float) -> Self:
        """The rule for `w − origin`."""
        return replace(self, void=self.void - origin)

    @cached_property
    def _of_parts(self) -> tuple[Ints, Ints]:
        """The parts of the needy, and those of their supporters without repeats."""
        others = np.sort(np.append(self.parts, -1)[self.supporters], axis=1)
        return self.parts[self.needy], np.where(np.diff(others, axis=1, prepend=-1), others, -1)

    @cached_property
    def _counts(self) -> Ints:
        return np.bincount(self.parts)

    def _padded(self, control: Floats) -> Floats:
        return np.append(control, self.void)

    def _lowered(self, control: Floats, lower: Floats | float) -> Floats:
        """The greatest padded control below one, with no cell above its supporters and a bound."""
        (own, others), found = self._of_parts, self._padded(control)
        least, before = np.broadcast_to(lower, len(control))[own], np.full(len(found), np.nan)
        while not np.array_equal(before, found):
            before = found.copy()
            for layer in self.layers:
                borne = np.maximum(found[others[layer]].max(axis=1), least[layer])
                np.minimum.at(found, own[layer], borne)
        return found

"""The conditions `w[cell] ≤ w[parent]` of a casting, as far as they form a forest.

The least of a linear function under those takes one sweep, and that of a convex one a few.
"""

import numpy as np
from scipy.sparse.csgraph import breadth_first_order, connected_components

from dolfinx_mcc.backends.jit import kernel
from dolfinx_mcc.model import AdmissibleSet, Floats, Ints, Mask
from dolfinx_mcc.model.arrays import TINY, from_entries

_BISECTIONS = 16


class Forest:
    """It leaves out a cell's second parent, and conditions between different bounds."""

    def __init__(self, admissible: AdmissibleSet) -> None:
        bounds, size = np.array([admissible.lower, admissible.upper]), len(admissible.lower)
        rows = admissible.rows[admissible.num_limits :]
        rows = rows[np.diff(rows.indptr) == 2]
        cells, parents = rows.indices[rows.data > 0], rows.indices[rows.data < 0]
        is_alike = np.all(bounds[:, cells] == bounds[:, parents], axis=0)
        cells, first = np.unique(cells[is_alike], return_index=True)
        # The roots hang from one more node.
        self._parent = np.full(size, size)
        self._parent[cells] = parents[is_alike][first]
        tree = from_entries((size + 1, size + 1), (self._parent, np.arange(size), 1.0))
        # Where parents lead round in a circle, one of them becomes a root.
        circles = connected_components(tree, connection="strong")[1]
        _, first, counts = np.unique(circles, return_index=True, return_counts=True)
        self._parent[first[counts > 1]] = size
        tree = from_entries((size + 1, size + 1), (self._parent, np.arange(size), 1.0))
        order = breadth_first_order(tree, size, return_predecessors=False)[1:]
        self._cells = order[self._parent[order] < size]

    def least(self, costs: Floats) -> float:
        """The least sum of costs over a set of cells that has the parent of each."""
        return float(costs @ _cheapest(costs, self._cells, self._parent))

    def pools(self, prices: Floats, energies: Floats, signs: Floats) -> Ints:
        """Number the sets of cells that share their `t` at the least `Σ price·t + energy/t`.

        A thickness `t` lies in [0, 1]. It rises with the control where the sign is positive.
        """
        if not len(cells := self._cells):
            return np.arange(len(prices))
        # The cells above any level are the cheapest set for the slopes there (Hochbaum).
        levels, parent = np.full(len(prices), 0.5), self._parent
        for done in range(_BISECTIONS):
            slopes = signs * (prices - energies / ((signs < 0) + signs * levels + TINY) ** 2)
            levels += (_cheapest(slopes, cells, parent) - 0.5) / 2 ** (done + 1)
            cells = cells[levels[cells] == levels[parent[cells]]]
        joined = from_entries((len(prices),) * 2, (cells, parent[cells], 1.0))
        return connected_components(joined, directed=False)[1]


@kernel()
def _cheapest(costs: Floats, cells: Ints, parent: Ints) -> Mask:
    """The set for `least`. Only some cells have their parents, and each comes after its own."""
    totals = costs.copy()
    for cell in cells[::-1]:
        totals[parent[cell]] += min(totals[cell], 0.0)
    is_taken = totals < 0
    for cell in cells:
        is_taken[cell] &= is_taken[parent[cell]]
    return is_taken

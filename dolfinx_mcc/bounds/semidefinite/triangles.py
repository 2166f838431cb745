"""Which triangle inequalities to use, of the far too many that hold.

A triangle is a row of three signed names. The first has no sign, and is the least.
"""

import numpy as np
import scipy.sparse as sp

from dolfinx_mcc.bounds.semidefinite.lifting import Lifting
from dolfinx_mcc.bounds.semidefinite.start import Named
from dolfinx_mcc.bounds.semidefinite.switches import Switches
from dolfinx_mcc.bounds.semidefinite.triangle_kernel import worst_triangles
from dolfinx_mcc.model import Floats, Ints, Sparse, Variation

# How many switches count as near to each, and the least violation that counts.
_REACH, _TOLERANCE = 96, 0.02


class Separator:
    """Finds violated triangles among switches that are near each other."""

    def __init__(self, lifting: Lifting) -> None:
        switches, edges = lifting.switches, lifting.model.variation
        size = len(switches.middle)
        # A few numbers have no neighbours, so any order will do.
        adjacent = edges.adjacency(size) if len(edges.weight) else _chain(size)
        owner = sp.hstack([sp.csr_array((size, 1)), switches.matrix], format="csr")
        self._graph = sp.csr_array(owner.T @ (adjacent + sp.eye_array(size)) @ owner)
        self._names, self._calls = np.append(0, switches.names), 0
        self._has_price = lifting.model.alpha > 0

    def known(self, triangles: Named | None) -> Named:
        """Some triangles with their multipliers, or else those that bound each jump from below."""
        if triangles is not None:
            return triangles
        pairs = self._names[np.column_stack(sp.triu(self._graph, 1).tocoo().coords)]
        both = np.vstack([pairs * [1, -1], pairs * [-1, 1]])[: None if self._has_price else 0]
        return canonical(np.column_stack([0 * both[:, 0], both])), np.zeros(len(both))

    def violated(self, vectors: Floats) -> Ints:
        """Some of the triangles that the rows `1, σ` of a point violate most."""
        is_open = np.abs(vectors[:, 0]) < 1 - _TOLERANCE / 4
        graph = self._graph.indptr.astype(np.int64), self._graph.indices.astype(np.int64)
        self._calls += 1
        rows, violations = worst_triangles(graph, vectors, is_open, _REACH, self._calls)
        rows = rows[violations > _TOLERANCE]
        return canonical(np.sign(rows) * self._names[np.abs(rows)])


def _chain(size: int) -> Sparse:
    return Variation(np.arange(1, size), np.arange(size - 1), np.ones(size - 1)).adjacency(size)


def canonical(triangles: Ints) -> Ints:
    """The one way to write each triangle."""
    ordered = np.take_along_axis(triangles, np.argsort(np.abs(triangles), axis=1), axis=1)
    return ordered * np.where(ordered[:, :1] < 0, -1, 1)


def merged(triangles: Ints, multipliers: Floats, switches: Switches) -> tuple[Ints, Floats]:
    """The distinct triangles that matter in a box, with fixed switches replaced by the constant."""
    names = np.abs(triangles)
    is_free = switches.rows[names] > 0
    signs = (np.where(triangles < 0, -1, 1) * switches.signs[names]).astype(np.int64)
    # The constant has no sign of its own, so its sign goes to the other two.
    signs *= np.prod(np.where(is_free, 1, signs), axis=1, keepdims=True)
    matter = is_free.sum(axis=1) >= 2
    kept = canonical((signs * names * is_free)[matter])
    base = 2 * len(switches.rows)
    _, first, same = np.unique(kept @ [base**2, base, 1], return_index=True, return_inverse=True)
    return kept[first], np.bincount(same, multipliers[matter], len(first))

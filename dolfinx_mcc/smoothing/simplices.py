"""A mesh's cells, cut into small simplices on which a level set is linear."""

from functools import cached_property
from itertools import combinations
from math import factorial

import basix
import numpy as np
import scipy.sparse as sp

from dolfinx_mcc.fem.numbering.cells import Cells
from dolfinx_mcc.model import Floats, Ints, Mask, Sparse
from dolfinx_mcc.model.arrays import compact, from_entries, sum_by


class Simplices:
    """The barycentric subdivision, which fits any neighbours. In 2D it is halved once more.

    Each rank has all of it. Construction is collective.

    Attributes:
        centroids: Those of one cell's simplices, in the reference cell.
        of_cell: Each cell's nodes. The last is its centre.
        points: The nodes.
        nodes: Those of each simplex, cell by cell, and positively oriented.
        volumes: Those of the simplices, with a row for each cell.
    """

    def __init__(self, cells: Cells) -> None:
        self.cells, self.dim = cells, cells.mesh.topology.dim
        weights, local = _subdivision(cells.mesh.basix_cell())
        reference = weights @ basix.geometry(cells.mesh.basix_cell())
        self.centroids, vertices = reference[local].mean(axis=1), cells.vertices()
        # A node is known by its weights of the vertices, whichever cell has it.
        codes = np.random.default_rng(0).integers(
            2**64, size=int(vertices.max()) + 1, dtype=np.uint64
        )
        keys = codes[vertices] @ np.round(720 * weights.T).astype(np.uint64)
        _, first, of_cell = np.unique(keys, return_index=True, return_inverse=True)
        # In the order of their cells, neighbours are near in memory too.
        self.of_cell = compact(np.argsort(np.argsort(first))[of_cell])
        self.points = cells.mapped(reference).reshape(-1, 3)[np.sort(first), : self.dim]
        self.nodes = self.of_cell[:, local].reshape(-1, self.dim + 1)
        signed = np.linalg.det(self.points[self.nodes[:, 1:]] - self.points[self.nodes[:, :1]])
        self.nodes[signed < 0, :2] = self.nodes[signed < 0, 1::-1]
        self.volumes = np.abs(signed).reshape(cells.size, -1) / factorial(self.dim)

    @cached_property
    def widths(self) -> Floats:
        """About the length of each cell's edges."""
        is_simplex = self.cells.mesh.ufl_cell().is_simplex
        return (self.cells.volumes * (factorial(self.dim) if is_simplex else 1)) ** (1 / self.dim)

    @cached_property
    def masses(self) -> Sparse:
        """The volume that each node has of each cell."""
        cell = np.arange(self.cells.size).repeat(self.volumes.shape[1])[:, None]
        shares = self.volumes.reshape(-1, 1) / (self.dim + 1)
        nodes, cell, shares = map(np.ravel, np.broadcast_arrays(self.nodes, cell, shares))
        return from_entries((len(self.points), self.cells.size), (nodes, cell, shares))

    def laplacian(self, coefficients: Floats) -> Sparse:
        """That of linear elements, with a coefficient for each cell."""
        slopes = np.linalg.inv(self.points[self.nodes[:, 1:]] - self.points[self.nodes[:, :1]])
        slopes = np.concatenate([-slopes.sum(axis=2, keepdims=True), slopes], axis=2)
        weights, size = (coefficients[:, None] * self.volumes).ravel(), len(self.points)
        found = sp.csr_array((size, size))
        for a, b in combinations(range(self.dim + 1), 2):
            entries = weights * np.sum(slopes[:, :, a] * slopes[:, :, b], axis=1)
            found += from_entries((size, size), (self.nodes[:, a], self.nodes[:, b], entries))
        return sp.csr_array(found + found.T - sp.diags_array(found.sum(axis=0) + found.sum(axis=1)))

    def touching(self, cells: Mask) -> Mask:
        """The nodes of some cells."""
        return (
            sum_by(self.of_cell[cells].ravel(), np.ones(self.of_cell[cells].size), len(self.points))
            > 0
        )

    def fractions(self, levels: Floats) -> Floats:
        """The part of each simplex in which a level set is positive, with a row for each cell."""
        counts = (levels > 0)[self.nodes].sum(axis=1)
        found = 1.0 * (counts > self.dim)
        for count in range(1, self.dim + 1):
            values = -np.sort(-levels[self.nodes[own := np.flatnonzero(counts == count)]], axis=1)
            if count == 1:
                found[own] = np.prod(values[:, :1] / (values[:, :1] - values[:, 1:]), axis=1)
            elif count == self.dim:
                found[own] = 1 - np.prod(values[:, -1:] / (values[:, -1:] - values[:, :-1]), axis=1)
            else:
                a, b, c, d = np.abs(values.T)
                terms = (a * b) ** 2 + a * b * (a + b) * (c + d) + (a * a + a * b + b * b) * c * d
                found[own] = terms / ((a + c) * (a + d) * (b + c) * (b + d))
        return found.reshape(self.volumes.shape)

    def filled(self, levels: Floats) -> Floats:
        """The same for each cell."""
        return np.sum(self.fractions(levels) * self.volumes, axis=1) / self.volumes.sum(axis=1)

    @cached_property
    def boundary(self) -> Ints:
        """The nodes of the domain's facets, as they go round when seen from outside."""
        faces = (
            [[1, 2], [2, 0], [0, 1]]
            if self.dim == 2
            else [[1, 2, 3], [0, 3, 2], [0, 1, 3], [0, 2, 1]]
        )
        facets = self.nodes[:, faces].reshape(-1, self.dim)
        # In 3D, three of four facets have a cell's centre, and need no closer look.
        is_centre = np.zeros(len(self.points), bool)
        is_centre[self.of_cell[:, -1]] = self.dim == 3
        facets = facets[~is_centre[facets].any(axis=1)]
        codes = np.random.default_rng(0).integers(2**64, size=len(self.points), dtype=np.uint64)
        _, first, counts = np.unique(
            codes[facets].sum(axis=1), return_index=True, return_counts=True
        )
        return facets[first[counts == 1]]


def _subdivision(cell: basix.CellType) -> tuple[Floats, Ints]:
    """Each node's weights of the vertices, with the centre last, and the nodes of each simplex."""
    topology = basix.topology(cell)
    flags = [[vertex] for vertex in topology[0]]
    for entities in topology[1:]:
        flags = [[*flag, each] for flag in flags for each in entities if set(flag[-1]) <= set(each)]
    unit = np.eye(len(topology[0]))
    corners = np.array([[unit[entity].mean(axis=0) for entity in flag] for flag in flags])
    if len(topology) == 3:
        ends = np.array(
            [
                [[0, 0], [0, 1], [0, 2]],
                [[1, 1], [1, 2], [1, 0]],
                [[2, 2], [2, 0], [2, 1]],
                [[0, 1], [1, 2], [2, 0]],
            ]
        )
        corners = corners[:, ends].mean(axis=3).reshape(-1, 3, len(unit))
    weights, local = np.unique(
        np.round(720 * corners.reshape(-1, len(unit))), axis=0, return_inverse=True
    )
    order = np.argsort(np.ptp(weights, axis=1) == 0, kind="stable")
    return weights[order] / 720, np.argsort(order)[local].reshape(len(corners), -1)

"""The discs and the stars of a mesh, on the parts of a partition."""

from math import gamma, pi
from typing import cast

import basix
import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from dolfinx_mcc.fem.numbering.brushes import Brush, Grid, PixelBrush
from dolfinx_mcc.fem.numbering.cells import Cells
from dolfinx_mcc.fem.numbering.parts import Parts
from dolfinx_mcc.model import Ints, Mask, Sparse
from dolfinx_mcc.model.arrays import compact, selection
from dolfinx_mcc.model.features import Features, Necks, Stars


def features_of(
    parts: Parts,
    widths: float | dict[float, float],
    is_free: Mask,
    compared: int,
    budget: float,
    *,
    sees_grids: bool = True,
) -> Features:
    """The rule for one width, or for one of each level, from which controls are free. Collective.

    Version 0.3.0 saw no grids, and its files are signed by that rule.
    """
    cells, width = cast(Cells, parts.cells), len(is_free) // parts.size
    grid, dim = Grid.of(cells) if sees_grids else None, cells.mesh.topology.dim
    is_free = is_free.reshape(-1, width).any(axis=1)[parts.labels]
    is_needy, families, cornered = is_free, [], []
    for level, size in widths.items() if isinstance(widths, dict) else [(np.nan, widths)]:
        brush = PixelBrush(grid, size, budget) if grid else Brush(cells, size, budget)
        discs, disc = _distinct((places := brush.discs()) @ parts.indicator())
        holding = sp.csr_array(places.T @ selection(disc, discs.shape[0]))
        families.append((discs, holding, np.full(discs.shape[0], level)))
        cornered += [level] * brush.has_corners
        if np.isnan(level):  # A disc of one part always has one value.
            is_needy = is_free & (holding @ (np.diff(discs.indptr) == 1) == 0)
    of_discs, of_cells, wanted = zip(*families, strict=True)
    needy = np.flatnonzero(is_needy)
    # With its part in the first columns, a need stays apart from those of other parts.
    needs, need = _distinct(sp.hstack([parts.indicator(), *of_cells], format="csr")[needy])
    first = needy[np.unique(need, return_index=True)[1]]
    members = max(np.median(np.diff(discs.indptr)) for discs in of_discs)
    necks = grid.sides_of_facets() if grid and cornered else np.zeros((0, 6), int)
    necks = necks[is_free[necks[:, :2]].all(axis=1)]
    places = cells.points[:, : cells.mesh.geometry.dim]
    return Features(
        width,
        compared,
        float(2 * (members * gamma(dim / 2 + 1) / pi ** (dim / 2)) ** (1 / dim)),
        sp.vstack(of_discs, format="csr"),
        np.concatenate(wanted),
        needs[:, parts.size :],
        parts.labels[first],
        places[first],
        stars_of(parts),
        Necks(parts.labels[necks], np.array(cornered), places[necks[:, 0]]),
    )


def stars_of(parts: Parts, only_for: Mask | None = None) -> Stars:
    """The stars that can have a hinge, or that can with one value on some parts and not on others.

    Where the mesh itself is pinched, a vertex has several.
    """
    cells, labels = cast(Cells, parts.cells), parts.labels
    dim, corners, vertices = cells.mesh.topology.dim, cells.corners(), cells.vertices()
    neighbours = cells.neighbours
    if only_for is not None and not cells.lattice:
        is_mixed = np.isin(vertices, vertices[only_for[labels]]) & np.isin(
            vertices, vertices[~only_for[labels]]
        )
        is_kept = is_mixed.any(axis=1)
        neighbours = (np.cumsum(is_kept) - 1)[neighbours[is_kept[neighbours].all(axis=1)]]
        corners, vertices, labels = corners[is_kept], vertices[is_kept], labels[is_kept]
    topology = basix.topology(cells.mesh.basix_cell())
    ends = np.array(
        [(entity[0], entity[-1]) for k in range(dim - 1) for entity in topology[k]], int
    )
    ends = ends.reshape(-1, 2)
    keys = np.sort(vertices[:, ends], axis=2) @ [vertices.max(initial=0) + 1, 1]
    first, second = neighbours.T.astype(np.int64)
    is_shared = keys[first][:, :, None] == keys[second][:, None, :]
    if cells.lattice and len(cells.shifts):
        across = slice(-len(cells.shifts), None)
        ours, theirs = (corners[side[across]][:, ends].mean(axis=2) for side in (first, second))
        distances = (ours + cells.shifts[:, None])[:, :, None] - theirs[:, None]
        is_shared[across] = np.linalg.norm(distances, axis=3) <= cells.lattice.tolerance
    pair, here, there = np.nonzero(is_shared)
    links = np.array([first[pair] * len(ends) + here, second[pair] * len(ends) + there])
    graph = sp.coo_array((np.ones(len(pair)), tuple(links)), shape=(keys.size,) * 2)
    star, part = connected_components(graph, directed=False)[1], labels.repeat(len(ends))

    borders = np.bincount(star[links[0]], part[links[0]] != part[links[1]], keys.size)
    kept = np.flatnonzero(borders[star] > 1)
    kept = kept[np.argsort(star[kept], kind="stable")]
    place = np.full(keys.size, -1)
    place[kept] = np.arange(len(kept))
    links = place[links[:, place[links[0]] >= 0]]
    _, some, star = np.unique(star[kept], return_index=True, return_inverse=True)
    cell, entity = np.divmod(kept[some], max(len(ends), 1))
    places = corners[cell[:, None], ends[entity], : cells.mesh.geometry.dim].mean(axis=1)
    return Stars(compact(star), part[kept], links[:, np.argsort(links[0], kind="stable")], places)


def _distinct(matrix: Sparse) -> tuple[Sparse, Ints]:
    """The distinct patterns of the rows, as rows of ones, and which of them each row has."""
    matrix = sp.csr_array(matrix)
    codes = np.random.default_rng(0).integers(2**64, size=matrix.shape[1], dtype=np.uint64)
    keys = np.add.reduceat(codes[matrix.indices], matrix.indptr[:-1]) if matrix.nnz else codes[:0]
    _, first, labels = np.unique(keys, return_index=True, return_inverse=True)
    distinct = 1.0 * matrix[np.sort(first)].astype(bool)
    distinct.sort_indices()
    return distinct, np.argsort(np.argsort(first))[labels]

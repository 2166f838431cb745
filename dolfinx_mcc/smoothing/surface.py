"""The closed surface of the part in which a level set is positive.

A *place* is a pair of nodes: the same one twice, or the ends of an edge that the surface crosses.
Neighbours name it alike, so the surface has no gaps.
"""

from typing import NamedTuple

import numpy as np
from scipy.sparse.csgraph import connected_components

from dolfinx_mcc.model import Floats, Ints
from dolfinx_mcc.model.arrays import from_entries
from dolfinx_mcc.smoothing.simplices import Simplices


class Surface(NamedTuple):
    """Segments with the solid on their left, or triangles whose normals point outward.

    Attributes:
        num_inner: So many of the first facets are not on the domain's boundary.
    """

    points: Floats
    facets: Ints
    num_inner: int

    @property
    def inner_measure(self) -> float:
        """The length or the area of those."""
        edges = np.diff(self.points[self.facets[: self.num_inner]], axis=1)
        sizes = edges[:, 0] if edges.shape[1] == 1 else np.cross(edges[:, 0], edges[:, 1]) / 2
        return float(np.linalg.norm(sizes, axis=1).sum())

    @property
    def topology(self) -> tuple[int, int]:
        """The number of its pieces, and its Euler characteristic."""
        size, facets = len(self.points), self.facets
        graph = from_entries(
            (size, size), (facets.ravel(), np.roll(facets, 1, axis=1).ravel(), 1.0)
        )
        return connected_components(graph, directed=False)[0], size - len(facets) // (
            facets.shape[1] - 1
        )

    def loops(self) -> list[Floats]:
        """In 2D, the corners of each closed line. An outer one runs anticlockwise."""
        following, found = dict(self.facets.tolist()), []
        while following:
            loop = [next(iter(following))]
            while (node := following.pop(loop[-1])) != loop[0]:
                loop.append(node)
            after = np.roll(corners := self.points[loop], -1, axis=0) - corners
            before = np.roll(after, 1, axis=0)
            turns = before[:, 0] * after[:, 1] - before[:, 1] * after[:, 0]
            found.append(corners[np.abs(turns) > 1e-9 * np.abs(np.sum(before * after, axis=1))])
        return found


def surface_of(simplices: Simplices, levels: Floats) -> Surface:
    """For a level set that is nowhere zero."""
    inner, outer = _contour(simplices.nodes, levels), _clipped(simplices.boundary, levels)
    return Surface(*_numbered(np.concatenate([inner, outer]), simplices.points, levels), len(inner))


def plate_of(simplices: Simplices, levels: Floats, thickness: float) -> Surface:
    """The surface of a plate that is cut out along a level set in 2D."""
    face = _clipped(simplices.nodes, levels)
    rim = np.concatenate([_contour(simplices.nodes, levels), _clipped(simplices.boundary, levels)])
    places = np.concatenate([face.reshape(-1, 1, 2), rim.reshape(-1, 1, 2)])
    points, numbers = _numbered(places, simplices.points, levels)
    flat, (a, b) = (
        numbers[: 3 * len(face)].reshape(-1, 3),
        numbers[3 * len(face) :].reshape(-1, 2).T,
    )
    size, both = len(points), np.vstack([np.insert(points, 2, z, axis=1) for z in (0.0, thickness)])
    walls = np.column_stack([a, b, b + size, a, b + size, a + size]).reshape(-1, 3)
    return Surface(both, np.vstack([walls, flat[:, ::-1], flat + size]), 0)


def _by_signs(nodes: Ints, levels: Floats) -> list[Ints]:
    """For each count of solid nodes, the simplices with those first, in the same orientation."""
    is_void = levels[nodes] < 0
    order, counts = np.argsort(is_void, axis=1, kind="stable"), np.sum(~is_void, axis=1)
    is_odd = np.sum(np.cumsum(is_void, axis=1) * ~is_void, axis=1) % 2 == 1
    found = []
    for count in range(1, nodes.shape[1] + 1):
        own = np.take_along_axis(nodes[counts == count], order[counts == count], axis=1)
        swapped = [0, 1] if count > 1 else [-2, -1]
        own[np.ix_(is_odd[counts == count], swapped)] = own[
            np.ix_(is_odd[counts == count], swapped[::-1])
        ]
        found.append(own)
    return found


def _contour(nodes: Ints, levels: Floats) -> Ints:
    """The places of the facets that cross triangles or tetrahedra."""
    is_solid = (levels > 0)[nodes]
    nodes = nodes[is_solid.any(axis=1) & ~is_solid.all(axis=1)]
    tables = [[[[0, 1], [0, 2]]], [[[1, 2], [0, 2]]]]
    if nodes.shape[1] == 4:
        tables = [
            [[[0, 1], [0, 2], [0, 3]]],
            [[[0, 2], [0, 3], [1, 3]], [[0, 2], [1, 3], [1, 2]]],
            [[[0, 3], [1, 3], [2, 3]]],
        ]
    pairs = zip(_by_signs(nodes, levels), tables, strict=False)
    return np.concatenate(
        [own[:, table].reshape(-1, nodes.shape[1] - 1, 2) for own, table in pairs]
    )


def _clipped(nodes: Ints, levels: Floats) -> Ints:
    """The places of the solid parts of segments or triangles."""
    if nodes.shape[1] == 2:
        nodes = nodes[(levels > 0)[nodes].any(axis=1)]
        return np.stack([np.where(levels[nodes] > 0, nodes, nodes[:, ::-1]), nodes], axis=2)
    tables = (
        [[[0, 0], [0, 1], [0, 2]]],
        [[[0, 0], [1, 1], [1, 2]], [[0, 0], [1, 2], [0, 2]]],
        [[[0, 0], [1, 1], [2, 2]]],
    )
    pairs = zip(_by_signs(nodes, levels), tables, strict=True)
    return np.concatenate([own[:, table].reshape(-1, 3, 2) for own, table in pairs])


def _numbered(places: Ints, points: Floats, levels: Floats) -> tuple[Floats, Ints]:
    keys, numbers = np.unique(
        places[..., 0].astype(np.int64) * len(points) + places[..., 1], return_inverse=True
    )
    solid, other = np.divmod(keys, len(points))
    along = np.where(solid == other, 0.0, levels[solid] / (levels[solid] + np.abs(levels[other])))
    return points[solid] + along[:, None] * (points[other] - points[solid]), numbers

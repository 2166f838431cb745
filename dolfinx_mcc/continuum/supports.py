"""Where the exact state has Dirichlet values, as far as the degrees of freedom in `bcs` show it."""

from itertools import combinations

import basix
import numpy as np
import ufl
from dolfinx import fem

from dolfinx_mcc.fem.assembling.integrals import with_entities
from dolfinx_mcc.fem.assembling.layout import Layout
from dolfinx_mcc.fem.numbering.spaces import NumberedSpace
from dolfinx_mcc.model import Floats, Ints, Mask
from dolfinx_mcc.model.arrays import entries_of, from_entries

# Facets whose normals have a smaller cosine lie on different faces.
_CREASE = 0.85


def boundary_of(layout: Layout) -> tuple[Ints, Ints]:
    """This rank's outer facets as rows of a cell and a place: the plain and the periodic ones."""
    cells, mesh = layout.cells, layout.cells.mesh
    cells.team.check()
    ((_, outer),) = with_entities(1 * ufl.ds(mesh), mesh)
    is_periodic = np.zeros(len(outer), dtype=bool)
    if lattice := cells.lattice:
        middles = cells.team.gather(corners_of(layout, outer).mean(axis=1))
        pairs = [lattice.matches(np.vstack(middles), shift) for shift in lattice.shifts()]
        start = sum(map(len, middles[: cells.team.rank]))
        is_periodic = np.isin(start + np.arange(len(outer)), np.hstack(pairs))
    return outer[~is_periodic], outer[is_periodic]


def corners_of(layout: Layout, facets: Ints) -> Floats:
    """The coordinates of each facet's vertices."""
    vertices = np.array(basix.topology(layout.cells.mesh.basix_cell())[-2])
    return layout.cells.local_corners[facets[:, :1], vertices[facets[:, 1]]]


def closures(space: fem.FunctionSpace) -> Mask:
    """Which of a cell's nodes lie on each of its facets, and last in the cell."""
    element = space.element.basix_element
    entities = [*element.entity_closure_dofs[-2], *element.entity_closure_dofs[-1]]
    return np.array([np.isin(np.arange(element.dim), dofs) for dofs in entities])


def touched(space: NumberedSpace, is_held: Mask) -> Mask:
    """Which numbers belong to some facets or cells, given as `Supports.is_held`. Collective."""
    on_nodes = np.einsum("cek,en->cnk", is_held, closures(space.space))
    numbers = space.of_cell[: len(is_held)].reshape(on_nodes.shape)
    counts = np.bincount(numbers[on_nodes], minlength=space.size).astype(float)
    space.team.add_up(counts)
    return counts > 0


class Supports:
    """The Dirichlet conditions of one state. Construction is collective.

    A facet or a cell is held if all its nodes are, unless it only joins held facets of the
    boundary across a corner.

    Attributes:
        is_held: By cell, by facet with the whole cell last, and by component.
        is_inside: Whether anything but the boundary is held.
        largest: The largest magnitude of a Dirichlet value.
        lifting: A Function with the Dirichlet values, or None if they are all zero.
        places: The held nodes, and then the *pins*: those that lie on nothing that is held. Each
            is a row with the coordinates and the component.
    """

    def __init__(
        self, space: NumberedSpace, prescribed: Floats, boundary: Ints, count: int
    ) -> None:
        is_set, width = ~np.isnan(prescribed), space.space.dofmap.bs
        on_entities = closures(space.space)
        numbers = space.of_cell[:count].reshape(count, on_entities.shape[1], width)

        def has_any(is_marked: Mask) -> Mask:
            return np.einsum("cnk,en->cek", is_marked[numbers], on_entities)

        is_whole, is_outer = ~has_any(~is_set), np.zeros((count, len(on_entities), 1), dtype=bool)
        is_outer[*boundary.T] = True
        if space.space.mesh.basix_cell() == basix.CellType.tetrahedron:
            nodes = np.array([np.flatnonzero(row) for row in on_entities[:-1]])[boundary[:, 1]]
            own = numbers[boundary[:, :1], nodes]
            is_whole[*boundary.T] &= ~_are_in_corners(space, own, is_set)
        is_inner = is_set & ~touched(space, is_whole & is_outer)
        self.is_held = is_whole & (is_outer | has_any(is_inner))
        self.is_inside = space.team.any(bool(np.any(self.is_held & ~is_outer)))
        is_on = touched(space, self.is_held)
        places: Floats = np.column_stack([space.points, 1.0 * space.labels])
        self.places = places[is_on], places[is_set & ~is_on]
        self.largest = float(np.abs(prescribed[is_on]).max(initial=0.0))
        self.lifting = None
        if self.largest:
            self.lifting = fem.Function(space.space, dtype=np.float64)
            self.lifting.x.array[:] = space.local(np.where(is_on, prescribed, 0.0))


def _are_in_corners(space: NumberedSpace, numbers: Ints, is_set: Mask) -> Mask:
    """Which triangles only fill the corner of a free face between two held ones. Collective.

    Args:
        space: The state's.
        numbers: Those on each of this rank's outer facets, by node and by component.
        is_set: Which numbers have a Dirichlet value.
    """
    every = space.team.gather(numbers)
    start, whole = sum(map(len, every[: space.team.rank])), np.concatenate(every)
    edges = np.diff(space.points[whole[:, :3, 0]], axis=1)
    normals = np.cross(edges[:, 0], edges[:, 1])
    normals /= np.linalg.norm(normals, axis=1, keepdims=True)
    facets, found = np.arange(len(whole)).repeat(whole.shape[1]), []
    for nodes in whole.transpose(2, 0, 1):
        has = from_entries((len(whole), space.size), (facets, nodes.ravel(), 1.0))
        first, second, _ = entries_of(has @ has.T)
        is_across = np.abs(np.sum(normals[first] * normals[second], axis=1)) < _CREASE
        is_held = is_set[nodes].all(axis=1)[second]
        pairs = from_entries((len(whole),) * 2, (first, second, 1.0 * (is_across & is_held)))
        is_covered = ((pairs @ has) * has > 0).sum(axis=1) == nodes.shape[1]
        found.append(is_covered & np.isin(np.arange(len(whole)), first[~(is_across | is_held)]))
    return np.transpose(found)[start : start + len(numbers)]


def rigid_motions(width: int, dim: int, *, may_turn: bool) -> Floats:
    """For each motion and each component, the factors of `(1, x)`."""
    found = [np.outer(axis, np.eye(1 + dim)[0]) for axis in np.eye(width)]
    for i, j in combinations(range(dim), 2) if may_turn else ():
        found.append(turn := np.zeros((width, 1 + dim)))
        turn[i, 1 + j], turn[j, 1 + i] = 1, -1
    return np.array(found)


def moved(motions: Floats, places: Floats) -> Floats:
    """The value of each motion, in a column, at places as `Supports` has them."""
    points = np.insert(places[:, : motions.shape[2] - 1], 0, 1.0, axis=1)
    return np.einsum("mnj,nj->nm", motions[:, places[:, -1].astype(int)], points)

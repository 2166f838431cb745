"""The cells of a mesh, known to every rank: their volumes, corners and neighbours."""

from copy import copy
from typing import Self

import basix
import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh

from dolfinx_mcc.fem import arguments
from dolfinx_mcc.fem.numbering.lattice import Lattice
from dolfinx_mcc.fem.numbering.numbering import Numbering
from dolfinx_mcc.model import Floats, Ints
from dolfinx_mcc.model.arrays import compact
from dolfinx_mcc.runtime import Team

# The quadrature degree for the measure of a curved cell or facet.
CURVED_DEGREE = 7


class Cells(Numbering):
    """The numbering of a mesh's cells, which is that of its DG0 space. Construction is collective.

    Attributes:
        volumes: The measure of each cell.
        neighbours: Each pair of cells that share a facet.
        facet_measures: For each pair, the measure of that facet, which is 1 for a point. Where
            `k` cells meet, each pair has `1/(k − 1)` of it.
        lattice: The translations of a periodic cell, or None.
        shifts: For the last pairs, which meet across its boundary: from the first to the second.
    """

    lattice: Lattice | None = None
    shifts: Floats = np.zeros((0, 3))

    def __init__(self, mesh: Mesh) -> None:
        self.mesh, team = mesh, Team(mesh.comm)
        team.check()
        points = (space := fem.functionspace(mesh, ("DG", 0))).tabulate_dof_coordinates()
        super().__init__(team, space, points, np.zeros(len(points), dtype=np.int64))
        self._cell_type = mesh.basix_cell()
        self._reference_vertices = basix.geometry(self._cell_type)
        cmap = mesh.geometry.cmaps[0]
        self._element = basix.create_element(
            basix.ElementFamily.P, self._cell_type, cmap.degree, basix.LagrangeVariant(cmap.variant)
        )
        self._dof_of_cell = self.space.dofmap.list[: self.num_owned, 0]
        self._geometry = mesh.geometry.x.copy()
        self._nodes = mesh.geometry.dofmaps[0][: self.num_owned]
        self.volumes = self.gather_by_cell(
            self._measures(self._cell_type, self._reference_vertices)
        )
        self.neighbours, self.facet_measures, self._outer, self._outer_measures = self._facets()

    def repeated(self, lattice: Lattice) -> Self:
        """A copy in which the cells have their neighbours across a periodic boundary.

        Collective.
        """
        middles, cells, wrapped = *self.outer_facets(), copy(self)
        pairs = [lattice.matches(middles, shift) for shift in lattice.shifts()]
        wrapped.shifts = np.repeat(lattice.shifts(), [pair.shape[1] for pair in pairs], axis=0)
        facets, wrapped.lattice = np.hstack(pairs), lattice
        wrapped.neighbours = np.vstack([self.neighbours, cells[facets.T]])
        wrapped.facet_measures = np.append(self.facet_measures, self._outer_measures[facets[0]])
        return wrapped

    def outer_facets(self) -> tuple[Floats, Ints]:
        """The middle of the vertices of each facet on the boundary, and its cell. Collective."""
        facets = basix.topology(self._cell_type)[self.mesh.topology.dim - 1]
        (cells, places), corners = np.divmod(self._outer, len(facets)), self.corners()
        middles = np.array([corners[cells][:, facet].mean(axis=1) for facet in facets])
        return middles[places, np.arange(len(cells))], cells

    def check_unmoved(self) -> None:
        """Raise if the mesh's points were moved since the volumes were computed."""
        if not np.array_equal(self.mesh.geometry.x, self._geometry):
            raise ValueError(
                "The mesh has moved. Create the Partition and the ControlProblem anew."
            )

    def gather_by_cell(self, by_cell: np.ndarray) -> np.ndarray:
        """The values of all cells by number, from arrays indexed by local cell."""
        by_dof = np.empty_like(by_cell[: self.num_owned])
        by_dof[self._dof_of_cell] = by_cell[: self.num_owned]
        return self.gather(by_dof)

    def read(self, name: str, field: object, *, finite: bool = True) -> Floats:
        """A number or a scalar DG0 Function as one value per cell."""
        if not isinstance(field, fem.Function):
            return np.full(self.size, arguments.number(name, field, finite=finite))
        space = arguments.dg0_function(name, field, self.mesh).function_space
        values = self.gather_by_cell(field.x.array[space.dofmap.list[:, 0]])
        return arguments.numbers(name, values, finite=finite)

    @property
    def local_corners(self) -> Floats:
        """The coordinates of each local cell's vertices."""
        return self._geometry[self.mesh.geometry.dofmaps[0][:, : len(self._reference_vertices)]]

    def corners(self) -> Floats:
        """The coordinates of all cells' vertices. Collective."""
        return self.gather_by_cell(self.local_corners)

    def mapped(self, reference: Floats) -> Floats:
        """The places in all cells of some points of the reference cell. Collective."""
        weights = self._element.tabulate(0, reference)[0, :, :, 0]
        return self.gather_by_cell(weights @ self._geometry[self._nodes])

    def vertices(self) -> Ints:
        """The global indices of each cell's vertices. Collective."""
        topology = self.mesh.topology
        local = topology.connectivity(topology.dim, 0).array
        found = topology.index_map(0).local_to_global(local)
        return self.gather_by_cell(found.reshape(-1, len(self._reference_vertices)))

    @property
    def has_facet_integrals(self) -> bool:
        """Whether DOLFINx's `dS` joins the same cells as `neighbours`, given ghost cells."""
        types = basix.cell.subentity_types(self._cell_type)[self.mesh.topology.dim - 1]
        return len(set(types)) == 1 and not (self._has_junctions or self.lattice)

    def _facets(self) -> tuple[Ints, Floats, Ints, Floats]:
        """The neighbours and the facets without any, each with their measures.

        Facets are matched by their vertices, which needs no ghost cells.
        """
        dim, vertices = self.mesh.topology.dim, self.vertices()
        facet_vertices = basix.topology(self._cell_type)[dim - 1]
        types = basix.cell.subentity_types(self._cell_type)[dim - 1]
        keys = np.full((self.size, len(types), max(map(len, facet_vertices))), -1)
        sizes = np.empty((self.num_owned, len(types)))
        for facet, corners in enumerate(facet_vertices):
            keys[:, facet, : len(corners)] = np.sort(vertices[:, corners], axis=1)
            sizes[:, facet] = self._measures(types[facet], self._reference_vertices[corners])
        sides, cells_at_facet = _pairs_of_equal_rows(keys.reshape(-1, keys.shape[2]))
        self._has_junctions = bool(np.any(cells_at_facet > 2))
        measures = self.gather_by_cell(sizes).ravel()
        outer = np.flatnonzero(np.bincount(sides.ravel(), minlength=len(measures)) == 0)
        shared = measures[sides[:, 0]] / (cells_at_facet - 1)
        return compact(sides // len(types)), shared, outer, measures[outer]

    def _measures(self, entity: basix.CellType, vertices: Floats) -> Floats:
        """The measure, in each owned cell, of the reference entity with these vertices."""
        if entity == basix.CellType.point:
            return np.ones(self.num_owned)
        reference = basix.geometry(entity)
        dim = reference.shape[1]
        axes = vertices[reference.sum(axis=1) == 1] - vertices[0]
        is_affine = self._element.dim == self.mesh.topology.dim + 1
        is_polynomial = self._element.degree == 1 and (dim == 1 or dim == self.mesh.geometry.dim)
        degree = 0 if is_affine else 3 if is_polynomial else CURVED_DEGREE
        points, weights = basix.make_quadrature(entity, degree)
        derivatives = self._element.tabulate(1, vertices[0] + points @ axes)[1:, :, :, 0]
        total, nodes = np.zeros(self.num_owned), self._geometry[self._nodes]
        nodes -= self._geometry[self._nodes[:, :1]]
        for along_axes, weight in zip(
            np.einsum("ad,dqn->qan", axes, derivatives), weights, strict=True
        ):
            tangents = along_axes @ nodes
            if dim == 1:
                total += weight * np.linalg.norm(tangents[:, 0], axis=1)
                continue
            normal = np.cross(tangents[:, 0], tangents[:, 1])
            if dim == 2:
                total += weight * np.linalg.norm(normal, axis=1)
            else:
                total += weight * np.abs(np.sum(normal * tangents[:, 2], axis=1))
        return total


def _pairs_of_equal_rows(keys: Ints) -> tuple[Ints, Ints]:
    """All pairs of positions with equal rows, and how often the row of each pair occurs."""
    order = np.lexsort(keys.T)
    group = np.cumsum(np.append(False, np.any(np.diff(keys[order], axis=0), axis=1)))
    counts, pairs = np.bincount(group), [np.empty((0, 2), dtype=np.int64)]
    for distance in range(1, counts.max()):
        first = np.flatnonzero(group[distance:] == group[:-distance])
        pairs.append(np.column_stack([first, first + distance]))
    positions = np.concatenate(pairs)
    return order[positions], counts[group[positions[:, 0]]]

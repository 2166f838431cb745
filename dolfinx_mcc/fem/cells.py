"""The cells of a mesh, known to every rank: their volumes, corners and neighbours."""

from functools import cached_property

import basix
import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh

from dolfinx_mcc.fem.numbering import NumberedSpace
from dolfinx_mcc.model import Floats, Ints
from dolfinx_mcc.runtime import Team

# The quadrature degree for the measure of a curved cell or facet.
CURVED_DEGREE = 7


class Cells(NumberedSpace):
    """The numbering of a mesh's cells, which is that of its DG0 space. Construction is collective.

    Attributes:
        volumes: The measure of each cell.
        neighbours: The two cells at each interior facet.
        facet_measures: The measure of each interior facet; 1 for a point.
    """

    def __init__(self, mesh: Mesh) -> None:
        self.mesh, team = mesh, Team(mesh.comm)
        team.check()
        super().__init__(team, fem.functionspace(mesh, ("DG", 0)))
        self._cell_type = mesh.basix_cell()
        self._reference_vertices = basix.geometry(self._cell_type)
        cmap = mesh.geometry.cmaps[0]
        self._element = basix.create_element(
            basix.ElementFamily.P, self._cell_type, cmap.degree, basix.LagrangeVariant(cmap.variant)
        )
        self._dof_of_cell = self.space.dofmap.list[: self.num_owned, 0]
        self._geometry = mesh.geometry.x.copy()
        self._nodes = mesh.geometry.x[mesh.geometry.dofmaps[0][: self.num_owned]]
        self.volumes = self.gather_by_cell(
            self._measures(self._cell_type, self._reference_vertices)
        )
        self.neighbours, self.facet_measures = self._interior_facets()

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

    @cached_property
    def corners(self) -> Floats:
        """The coordinates of each cell's vertices. Collective on first use."""
        return self.gather_by_cell(self._nodes[:, : len(self._reference_vertices)])

    def _interior_facets(self) -> tuple[Ints, Floats]:
        """Match the facets of all cells by global index, which needs no ghost cells."""
        topology, dim = self.mesh.topology, self.mesh.topology.dim
        topology.create_connectivity(dim, dim - 1)
        facet_vertices = basix.topology(self._cell_type)[dim - 1]
        local = topology.connectivity(dim, dim - 1).array[: self.num_owned * len(facet_vertices)]
        facets = topology.index_map(dim - 1).local_to_global(local)
        facets = self.gather_by_cell(facets.reshape(-1, len(facet_vertices))).ravel()

        types = basix.cell.subentity_types(self._cell_type)[dim - 1]
        measures = [
            self._measures(facet_type, self._reference_vertices[vertices])
            for facet_type, vertices in zip(types, facet_vertices, strict=True)
        ]
        sizes = self.gather_by_cell(np.column_stack(measures)).ravel()
        order = np.argsort(facets, kind="stable")
        shared = np.flatnonzero(np.diff(facets[order]) == 0)
        sides = np.column_stack([order[shared], order[shared + 1]])
        return sides // len(facet_vertices), sizes[sides[:, 0]]

    def _measures(self, entity: basix.CellType, vertices: Floats) -> Floats:
        """The measure, in each owned cell, of the reference entity with these vertices."""
        if entity == basix.CellType.point:
            return np.ones(self.num_owned)
        dim = basix.geometry(entity).shape[1]
        is_simplex = len(vertices) == dim + 1
        axes = vertices[1:] if is_simplex else vertices[2 ** np.arange(dim)]
        axes = axes - vertices[0]
        is_affine = self._element.dim == self.mesh.topology.dim + 1
        is_polynomial = self._element.degree == 1 and (dim == 1 or dim == self.mesh.geometry.dim)
        degree = 0 if is_affine else 3 if is_polynomial else CURVED_DEGREE
        points, weights = basix.make_quadrature(entity, degree)
        derivatives = self._element.tabulate(1, vertices[0] + points @ axes)[1:, :, :, 0]
        total, nodes = np.zeros(self.num_owned), self._nodes - self._nodes[:, :1]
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

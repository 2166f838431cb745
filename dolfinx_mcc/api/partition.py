"""The public view of a division of a mesh into parts."""

from collections.abc import Sequence

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh, MeshTags

from dolfinx_mcc.api.sealed import Sealed
from dolfinx_mcc.fem import arguments
from dolfinx_mcc.fem.compat import compiled
from dolfinx_mcc.fem.numbering import partitioning
from dolfinx_mcc.fem.numbering.cells import Cells
from dolfinx_mcc.fem.numbering.parts import Parts
from dolfinx_mcc.model import Floats, Sparse
from dolfinx_mcc.runtime import Team


class Partition(Sealed):
    """A division of a mesh into parts, each made of whole cells.

    Make one with `uniform`, `from_mesh`, `from_tags` or `automatic`. Parts are numbered in the
    same way on any number of ranks. All methods are collective.
    """

    def __init__(self, parts: Parts) -> None:
        self._parts, self._guard = parts, parts.cells.team.guard

    @classmethod
    def uniform(cls, mesh: Mesh, n: int | Sequence[int]) -> "Partition":
        """`n` equal boxes per axis of the mesh's bounding box. Empty boxes are left out."""
        with _team_of(mesh).guard():
            dim = mesh.geometry.dim
            counts = [n] * dim if np.ndim(n) == 0 else list(n)  # type: ignore[arg-type]
            if len(counts) != dim:
                raise ValueError(f"n must be one number or {dim} numbers, not {n!r}.")
            shape = np.array([arguments.count("n", count, least=1) for count in counts])
            cells = Cells(mesh)
            return cls(Parts(cells, partitioning.by_boxes(cells, shape)))

    @classmethod
    def from_mesh(cls, mesh: Mesh, coarse: Mesh) -> "Partition":
        """The cells of a coarse mesh, of which `mesh` must be a refinement."""
        with _team_of(mesh).guard():
            if _team_of(coarse).size not in (1, mesh.comm.size):
                raise ValueError("The coarse mesh must be on the communicator of the fine one.")
            cells = Cells(mesh)
            return cls(Parts(cells, partitioning.by_parents(cells, Cells(coarse))))

    @classmethod
    def from_tags(cls, mesh: Mesh, tags: MeshTags) -> "Partition":
        """One part for each value of the cell tags, in ascending order, then one for the rest."""
        with _team_of(mesh).guard():
            if not isinstance(tags, MeshTags) or tags.dim != mesh.topology.dim:
                raise ValueError("tags must be MeshTags on the cells of the mesh.")
            if compiled(tags).topology is not compiled(mesh.topology):
                raise ValueError("tags belong to a different mesh.")
            cells = Cells(mesh)
            return cls(Parts(cells, partitioning.by_tags(cells, tags)))

    @classmethod
    def automatic(cls, mesh: Mesh, n: int) -> "Partition":
        """`n` compact parts of nearly equal volume, for any mesh, by recursive bisection."""
        with _team_of(mesh).guard():
            count, cells = arguments.count("n", n, least=1), Cells(mesh)
            if count > cells.size:
                raise ValueError(f"n = {n} exceeds the {cells.size} cells of the mesh.")
            return cls(Parts(cells, partitioning.by_bisection(cells, count)))

    @property
    def mesh(self) -> Mesh:
        """The mesh that is divided."""
        return self._parts.cells.mesh

    @property
    def num_parts(self) -> int:
        """The number of parts."""
        return self._parts.size

    @property
    def volumes(self) -> Floats:
        """The measure of each part."""
        return self._parts.volumes.copy()

    def function(self, values: Sequence[float] | Floats) -> fem.Function:
        """The DG0 Function with one given value on each part."""
        with self._guard():
            if np.shape(values) != (self.num_parts,):
                raise ValueError(f"Expected {self.num_parts} values, got shape {np.shape(values)}.")
            return self._parts.function(np.asarray(values, dtype=float))

    def means(self, f: fem.Function | ufl.core.expr.Expr) -> Floats:
        """The mean of a scalar Function or UFL expression over each part."""
        with self._guard():
            if isinstance(f, fem.Function):
                self._check_space(f.function_space)
            return self._parts.means(f)

    def project(self, f: fem.Function | ufl.core.expr.Expr) -> fem.Function:
        """`P_h f`: the DG0 Function that takes the mean of `f` on each part."""
        return self.function(self.means(f))

    def projection_matrix(self, space: fem.FunctionSpace) -> Sparse:
        """`P_h` as a SciPy matrix, with a row for each part and a column for each global dof."""
        with self._guard():
            self._check_space(space)
            return self._parts.mean_matrix(space)

    def total_variation(self, w: fem.Function) -> float:
        """The sum of `|facet|·|jump|` of `P_h w` over components and facets between parts."""
        variation = self._parts.variation()
        if not w.ufl_shape:
            return variation(self.means(w))
        return sum(variation(self.means(w[index])) for index in np.ndindex(w.ufl_shape))

    def _check_space(self, space: fem.FunctionSpace) -> None:
        if space.mesh is not self.mesh or space.value_shape != ():
            raise ValueError("Expected a scalar function space on the mesh of the partition.")


def parts_of(partition: object, mesh: Mesh) -> Parts:
    """What lies behind a partition, which must divide this mesh."""
    given = arguments.instance("partition", partition, Partition)
    if given.mesh is not mesh:
        raise ValueError("The partition belongs to a different mesh than the control w.")
    return given._parts  # noqa: SLF001


def _team_of(mesh: Mesh) -> Team:
    if not isinstance(mesh, Mesh):
        raise TypeError(f"Expected a DOLFINx mesh, not {type(mesh).__name__}.")
    return Team(mesh.comm)

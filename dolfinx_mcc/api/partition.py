"""Groups of mesh cells: where a control is constant, or where a state is averaged."""

from collections.abc import Sequence
from numbers import Integral

import numpy as np
import scipy.sparse as sp
import ufl
from dolfinx import fem, geometry
from dolfinx.mesh import Mesh, MeshTags

from dolfinx_mcc.fem import assembly
from dolfinx_mcc.fem.cells import Cells
from dolfinx_mcc.fem.numbering import NumberedSpace
from dolfinx_mcc.model import Floats, Ints, Sparse, Variation
from dolfinx_mcc.model.arrays import selection, sum_by
from dolfinx_mcc.runtime import Team


class Partition:
    """A division of a mesh into parts, each made of whole cells.

    Make one with `uniform`, `from_mesh`, `from_tags` or `automatic`. Parts are numbered in the
    same way on any number of ranks. All methods are collective.
    """

    def __init__(self, cells: Cells, labels: Ints) -> None:
        self._cells = cells
        self._labels = np.unique(labels, return_inverse=True)[1]
        self._volumes = np.bincount(self._labels, cells.volumes)

    @classmethod
    def uniform(cls, mesh: Mesh, n: int | Sequence[int]) -> "Partition":
        """`n` equal boxes per axis of the mesh's bounding box. Empty boxes are left out."""
        with _team_of(mesh).guard():
            dim = mesh.geometry.dim
            counts = [n] * dim if np.ndim(n) == 0 else list(n)  # type: ignore[arg-type]
            if len(counts) != dim:
                raise ValueError(f"n must be one number or {dim} numbers, not {n!r}.")
            shape = np.array([_positive_integer(count) for count in counts])
            cells = Cells(mesh)
            corners = cells.corners[:, :, :dim]
            origin, extent = corners.min(axis=(0, 1)), np.ptp(corners, axis=(0, 1))
            position = (corners - origin) / np.where(extent > 0, extent, 1) * shape
            box = np.floor(position.mean(axis=1)).astype(np.int64)
            inside = np.all(np.abs(position - box[:, None] - 0.5) <= 0.5 + 1e-7, axis=(1, 2))
            if not inside.all():
                raise ValueError(
                    f"A partition into {' × '.join(map(str, shape))} boxes cuts {np.sum(~inside)} "
                    "mesh cells. Choose an n that divides the mesh, or use Partition.automatic."
                )
            return cls(cells, np.ravel_multi_index(tuple(box.T), tuple(shape), order="F"))

    @classmethod
    def from_mesh(cls, mesh: Mesh, coarse: Mesh) -> "Partition":
        """The cells of a coarse mesh, of which `mesh` must be a refinement."""
        with _team_of(mesh).guard():
            if _team_of(coarse).size not in (1, mesh.comm.size):
                raise ValueError("The coarse mesh must be on the communicator of the fine one.")
            cells, parents = Cells(mesh), Cells(coarse)
            middles = cells.corners.mean(axis=1, keepdims=True)
            points = np.concatenate([middles, cells.corners + 1e-3 * (middles - cells.corners)], 1)
            owners = _containing_cells(parents, points.reshape(-1, 3)).reshape(cells.size, -1)
            if np.any(owners < 0) or np.any(owners != owners[:, :1]):
                raise ValueError(
                    "The coarse mesh cuts cells of the fine one, or does not cover them. "
                    "Refine the coarse mesh to get the fine one, or use Partition.automatic."
                )
            return cls(cells, owners[:, 0])

    @classmethod
    def from_tags(cls, mesh: Mesh, tags: MeshTags) -> "Partition":
        """One part for each value of the cell tags, in ascending order, then one for the rest."""
        with _team_of(mesh).guard():
            if not isinstance(tags, MeshTags) or tags.dim != mesh.topology.dim:
                raise ValueError("tags must be MeshTags on the cells of the mesh.")
            if tags._cpp_object.topology is not mesh.topology._cpp_object:
                raise ValueError("tags belong to a different mesh.")
            cells = Cells(mesh)
            labels = np.full(len(cells.of_local), np.inf)
            labels[tags.indices] = tags.values
            return cls(cells, np.unique(cells.gather_by_cell(labels), return_inverse=True)[1])

    @classmethod
    def automatic(cls, mesh: Mesh, n: int) -> "Partition":
        """`n` compact parts of nearly equal volume, for any mesh, by recursive bisection."""
        with _team_of(mesh).guard():
            count, cells = _positive_integer(n), Cells(mesh)
            if count > cells.size:
                raise ValueError(f"n = {n} exceeds the {cells.size} cells of the mesh.")
            return cls(cells, cells.team.agree(_bisect(cells.points, cells.volumes, count)))

    @property
    def mesh(self) -> Mesh:
        """The mesh that is divided."""
        return self._cells.mesh

    @property
    def num_parts(self) -> int:
        """The number of parts."""
        return len(self._volumes)

    @property
    def volumes(self) -> Floats:
        """The measure of each part."""
        return self._volumes.copy()

    def function(self, values: Sequence[float] | Floats) -> fem.Function:
        """The DG0 Function with one given value on each part."""
        with self._cells.team.guard():
            if np.shape(values) != (self.num_parts,):
                raise ValueError(f"Expected {self.num_parts} values, got shape {np.shape(values)}.")
            return self._cells.function(np.asarray(values, dtype=float)[self._labels], "w")

    def means(self, f: fem.Function | ufl.core.expr.Expr) -> Floats:
        """The mean of a scalar Function or UFL expression over each part."""
        with self._cells.team.guard():
            if isinstance(f, fem.Function):
                self._check_space(f.function_space)
            integrals = assembly.vector(self._tested(f), self._cells)
            return sum_by(self._labels, integrals, self.num_parts) / self._volumes

    def project(self, f: fem.Function | ufl.core.expr.Expr) -> fem.Function:
        """`P_h f`: the DG0 Function that takes the mean of `f` on each part."""
        return self.function(self.means(f))

    def projection_matrix(self, space: fem.FunctionSpace) -> Sparse:
        """`P_h` as a SciPy matrix, with a row for each part and a column for each global dof."""
        with self._cells.team.guard():
            self._check_space(space)
            return self._mean_matrix(space, np.arange(space.dofmap.index_map.size_global))

    def total_variation(self, w: fem.Function) -> float:
        """The sum of `|facet|·|jump|` of `P_h w` over the facets between parts."""
        return self._variation()(self.means(w))

    def _check_space(self, space: fem.FunctionSpace) -> None:
        if space.mesh is not self.mesh or space.value_shape != ():
            raise ValueError("Expected a scalar function space on the mesh of the partition.")

    def _maxima(self, on_cells: Floats) -> Floats:
        """The largest value in each part."""
        maxima = np.full(self.num_parts, -np.inf)
        np.maximum.at(maxima, self._labels, on_cells)
        return maxima

    def _indicator(self) -> Sparse:
        """The matrix that spreads values from the parts to the cells."""
        return selection(self._labels, self.num_parts)

    def _averaging(self) -> Sparse:
        """The matrix that maps integrals over the cells to means over the parts."""
        return sp.csr_array(sp.diags_array(1 / self._volumes) @ self._indicator().T)

    def _tested(self, f: ufl.core.expr.Expr) -> fem.Form:
        """The form for the integrals of an expression over the cells."""
        form = f * ufl.TestFunction(self._cells.space) * ufl.dx(self.mesh)
        self._cells.team.check()
        return fem.form(form)

    def _mean_matrix(self, space: fem.FunctionSpace, columns: Ints) -> Sparse:
        cells = self._cells
        form = self._tested(ufl.TrialFunction(space))
        return self._averaging() @ assembly.matrix(cells.team, form, cells.of_global, columns)

    def _mean_of(self, dofs: NumberedSpace) -> Sparse:
        """`P_h` in the package's numbering."""
        return self._mean_matrix(dofs.space, dofs.of_global)

    def _variation(self) -> Variation:
        sides = np.sort(self._labels[self._cells.neighbours], axis=1)
        between = sides[:, 0] != sides[:, 1]
        keys, edge = np.unique(sides[between] @ [self.num_parts, 1], return_inverse=True)
        tail, head = np.divmod(keys, self.num_parts)
        return Variation(head, tail, sum_by(edge, self._cells.facet_measures[between], len(keys)))


def _team_of(mesh: Mesh) -> Team:
    if not isinstance(mesh, Mesh):
        raise TypeError(f"Expected a DOLFINx mesh, not {type(mesh).__name__}.")
    return Team(mesh.comm)


def _positive_integer(count: object) -> int:
    if not isinstance(count, Integral):
        raise TypeError(f"n must be an integer, not {count!r}.")
    if int(count) < 1:
        raise ValueError(f"n must be at least 1, not {count}.")
    return int(count)


def _containing_cells(cells: Cells, points: Floats) -> Ints:
    """The number of the cell that holds each point, or −1."""
    mesh = cells.mesh
    candidates = geometry.compute_collisions_points(
        geometry.bb_tree(mesh, mesh.topology.dim), points
    )
    point = np.repeat(np.arange(len(points)), np.diff(candidates.offsets))
    # DOLFINx's own collision test has an absolute tolerance, which is too wide for small domains.
    size = np.ptp(cells.points, axis=0).max() + np.ptp(cells.corners[0], axis=0).max()
    distances = geometry.squared_distance(mesh, mesh.topology.dim, candidates.array, points[point])
    hit = distances <= (1e-10 * size) ** 2
    found = np.full(len(points), -1)
    np.maximum.at(found, point[hit], cells.of_cell[candidates.array[hit], 0])
    return np.max(cells.team.gather(found), axis=0)


def _bisect(points: Floats, volumes: Floats, count: int) -> Ints:
    """Split the cells across their longest axis, in proportion to the parts on each side."""
    points = np.round((points - points.min(axis=0)) / (np.ptp(points, axis=0).max() or 1), 9)
    labels = np.empty(len(points), dtype=np.int64)
    pending = [(np.arange(len(points)), 0, count)]
    while pending:
        members, first, parts = pending.pop()
        if parts == 1:
            labels[members] = first
            continue
        axis = np.argmax(np.ptp(points[members], axis=0).round(8))
        members = members[np.argsort(points[members, axis], kind="stable")]
        filled, left = np.cumsum(volumes[members]), parts // 2
        cut = np.argmin(np.abs(filled / filled[-1] - left / parts).round(9)) + 1
        cut = np.clip(cut, left, len(members) - (parts - left))
        pending += [(members[:cut], first, left), (members[cut:], first + left, parts - left)]
    return labels

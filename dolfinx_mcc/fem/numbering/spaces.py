"""The map between the degrees of freedom of a state's space and the package's numbers.

DOLFINx's array is `turn·x[of_local]`. The turn orients edges and faces, and periodic images share
a number. Assembled vectors and matrices go through the transposed map.
"""

import basix
import numpy as np
import scipy.sparse as sp
from dolfinx import fem

from dolfinx_mcc.fem.numbering.cells import Cells
from dolfinx_mcc.fem.numbering.components import Component, components, is_nodal
from dolfinx_mcc.fem.numbering.numbering import Numbering
from dolfinx_mcc.fem.numbering.orientation import changes_of_basis
from dolfinx_mcc.model import Floats, Ints, Mask, Sparse
from dolfinx_mcc.model.arrays import from_entries, largest, maxima_by, selection
from dolfinx_mcc.model.rounding import EXPRESSION


class NumberedSpace(Numbering):
    """The numbering of a scalar, vector or mixed space. All methods are collective.

    Args:
        cells: The cells of its mesh.
        space: It may have any element that a state may have.
        by_cell: Whether discontinuous nodes at one place go by their cells, or as in DOLFINx.

    Attributes:
        components: In the order in which UFL flattens a value.
    """

    def __init__(self, cells: Cells, space: fem.FunctionSpace, *, by_cell: bool = False) -> None:
        cells.team.check()
        self.components = list(components(space))
        size = sum(len(component.dofs) for component in self.components)
        points, (labels, places, homes) = np.zeros((size, 3)), np.zeros((3, size), dtype=np.int64)
        turns = []
        for label, component in enumerate(self.components):
            own, dofs = component.space, component.dofs
            labels[dofs], homes[dofs] = label, _homes(own, cells)
            if is_nodal(own.ufl_element()):
                points[dofs] = own.tabulate_dof_coordinates()
            elif not own.ufl_element().is_real:
                points[dofs], places[dofs] = _entities(own, cells.local_corners)
            if own.element.needs_dof_transformations:
                cells.team.check()
                turns.append((component, changes_of_basis(own, cells.local_corners)))
        super().__init__(cells.team, space, points, labels, [places, homes] if by_cell else [])
        self.turn, self._turn_back = (_as_whole(turns, side, size) for side in (0, 1))
        if lattice := cells.lattice:
            kinds = self.gather(places) * len(self.components) + self.labels
            self._join(lattice.classes(self.points, kinds, self.gather(homes) < 0))

    def numbered(self, array: np.ndarray) -> np.ndarray:
        """The values by number that a Function's array has."""
        return self.gather(array if self._turn_back is None else self._turn_back @ array)

    @property
    def local_embedding(self) -> Sparse:
        """The matrix of `local`."""
        spread = selection(self.of_local, self.size)
        return spread if self.turn is None else self.turn @ spread

    def embedding(self) -> Sparse:
        """The matrix from values by number to those by DOLFINx's global index."""
        return sp.vstack(self.team.gather(self.local_embedding[: self.num_owned]), format="csr")

    def local_bounds(self, lower: Floats, upper: Floats) -> tuple[Floats, Floats]:
        """Arrays that enclose those of all values between two."""
        return _image(self.turn, lower[self.of_local], upper[self.of_local])

    def numbered_bounds(self, lower: Floats, upper: Floats) -> tuple[Floats, Floats]:
        """Bounds by number, from bounds on this rank's array."""
        lower, upper = _image(self._turn_back, lower, upper)
        return self.gather(lower), self.gather(upper)

    def prescribed(self, values: Floats, is_set: Mask) -> Floats:
        """Dirichlet values by number, or NaN. One holds for all its periodic images."""
        if (back := self._turn_back) is not None:
            touched = abs(back) @ is_set > 0
            if np.any(touched & (abs(back) @ ~is_set > 0)):
                raise ValueError(
                    "bcs must fix all degrees of freedom of an edge or a face, or none."
                )
            values, is_set = back @ values, touched
        values, is_set = self._by_global(values), self._by_global(is_set)
        found, numbers = np.full(self.size, np.nan), self.of_global[is_set]
        found[numbers] = values[is_set]
        found[is_set[self._order]] = values[self._order][is_set[self._order]]
        errors = maxima_by(numbers, np.abs(found[numbers] - values[is_set]), self.size)
        if largest(errors) > 1e-8 * largest(values):
            raise ValueError(
                "bcs give different values to periodic images of the place "
                f"{self.points[errors.argmax()].tolist()}. Let the state be the periodic part."
            )
        return found


def _homes(space: fem.FunctionSpace, cells: Cells) -> Ints:
    """The cell of each degree of freedom that lies inside one, and −1 for the others."""
    index_map, element = space.dofmap.index_map, space.ufl_element()
    homes = np.full(index_map.size_local + index_map.num_ghosts, -int(not element.is_real))
    if not element.is_real:
        homes[space.dofmap.list[:, element.entity_dofs[-1][0]]] = cells.of_cell
    return homes


def _entities(space: fem.FunctionSpace, corners: Floats) -> tuple[Floats, Ints]:
    """For each degree of freedom, the middle of its vertex, edge, face or cell, and its place."""
    index_map, dofs = space.dofmap.index_map, space.dofmap.list
    size = index_map.size_local + index_map.num_ghosts
    points, places = np.zeros((size, 3)), np.zeros(size, dtype=np.int64)
    topology = basix.topology(space.mesh.basix_cell())
    for entities, of_entities in zip(topology, space.ufl_element().entity_dofs, strict=True):
        for vertices, own in zip(entities, of_entities, strict=True):
            points[dofs[:, own]] = corners[:, vertices].mean(axis=1, keepdims=True)
            places[dofs[:, own]] = np.arange(len(own))
    return points, places


def _as_whole(
    turns: list[tuple[Component, tuple[Sparse, Sparse]]], side: int, size: int
) -> Sparse | None:
    """One change of basis from those of some components, with the identity for the others."""
    if not turns:
        return None
    rest = np.setdiff1d(np.arange(size), np.concatenate([part.dofs for part, _ in turns]))
    whole = from_entries((size, size), (rest, rest, 1.0))
    for part, both in turns:
        whole += (own := selection(part.dofs, size)).T @ both[side] @ own
    return sp.csr_array(whole)


def _image(matrix: Sparse | None, lower: Floats, upper: Floats) -> tuple[Floats, Floats]:
    """Of a box, rounded outward where a row has more than a sign."""
    if matrix is None:
        return lower, upper
    rising, falling = matrix * (matrix > 0), matrix * (matrix < 0)
    is_rounded = np.diff(matrix.indptr) > 1
    margin = np.where(is_rounded, EXPRESSION * (abs(matrix) @ np.maximum(-lower, upper)), 0.0)
    return rising @ lower + falling @ upper - margin, rising @ upper + falling @ lower + margin

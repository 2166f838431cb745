"""The finite elements of all multipliers at one degree. Every rank has the whole vector."""

import basix
import basix.ufl
import numpy as np
from dolfinx import fem
from scipy.linalg import qr

from dolfinx_mcc.continuum.lagrangian import Field, Multiplier
from dolfinx_mcc.continuum.supports import moved, touched
from dolfinx_mcc.fem.numbering.cells import Cells
from dolfinx_mcc.fem.numbering.lattice import ASKEW
from dolfinx_mcc.fem.numbering.numbering import unrolled
from dolfinx_mcc.fem.numbering.orientation import permutation_info
from dolfinx_mcc.fem.numbering.spaces import NumberedSpace
from dolfinx_mcc.model import Floats, Ints
from dolfinx_mcc.model.arrays import sum_by
from dolfinx_mcc.settings import settings


def element_of(field: Field, cells: Cells, level: int) -> basix.ufl._ElementBase:
    """For one component. In one dimension, H(div) is H¹."""
    is_flux = field.kind == "flux" and cells.mesh.topology.dim > 1
    family = "RT" if is_flux else "Lagrange" if field.kind in ("nodal", "flux") else "DG"
    return basix.ufl.element(family, cells.mesh.basix_cell(), field.degree(level))


def per_cell(fields: list[Field], cells: Cells, level: int) -> int:
    """How many coefficients a cell has."""
    return sum(field.width * element_of(field, cells, level).dim for field in fields)


def needed_memory(fields: list[Field], cells: Cells, candidates: int, level: int) -> float:
    """Bytes on each rank, for the vectors, the points, the matrix and any factors."""
    size, dim = _size(fields, cells, level), cells.mesh.topology.dim
    own = [field for field in fields if field.kind != "number"]
    on_cell = 20 * per_cell(own, cells, level) ** 2 + 250 * candidates * (level + 2) ** dim
    factors = (0, 100 * size * np.log2(size + 1), 200 * size ** (4 / 3))[dim - 1]
    shared = cells.size * on_cell + factors * (not _is_iterative(fields, cells, level))
    return 50.0 * size * len(fields) + shared / cells.team.size


def _size(fields: list[Field], cells: Cells, level: int) -> float:
    """About how many coefficients the fields have, with a cell's share of those on each entity."""
    dim, is_simplex = cells.mesh.topology.dim, cells.mesh.ufl_cell().is_simplex
    neighbours = {2: (6, 2, 1), 3: (24, 5, 2, 1)} if is_simplex else {}
    shares = 1 / np.array(neighbours.get(dim, 2.0 ** np.arange(dim, -1, -1)))
    own = [(f.width, element_of(f, cells, level)) for f in fields if f.kind != "number"]
    return cells.size * sum(width * shares @ [*map(sum, e.num_entity_dofs)] for width, e in own)


def _is_iterative(fields: list[Field], cells: Cells, level: int) -> bool:
    """Multigrid suits energies, and not the coupling of a flux to a gradient."""
    nodal = [field for field in fields if field.kind == "nodal"]
    least = settings().multigrid_from[cells.mesh.topology.dim == 3]
    return all(field.motions for field in nodal) and _size(nodal, cells, level) >= max(least, 1)


class Part:
    """One field's share of the vector. Construction is collective.

    Attributes:
        numbers: For each of this rank's cells, the places of its coefficients in the vector.
        is_held: Which of the field's own coefficients are zero.
        pins: Further ones that keep their values, so that no rigid motion is left.
        motions: The rigid motions of a displacement, in columns.
    """

    def __init__(self, field: Field, cells: Cells, level: int, start: int) -> None:
        self.field, self.start, count, width = field, start, cells.num_owned, field.width
        self.element = element_of(field, cells, level)
        self._turns, self.motions, self.pins = None, np.zeros((0, 0)), np.zeros(0, dtype=int)
        self.size, self.is_held = 1, np.zeros(1, dtype=bool)
        self.numbers = np.full((count, 1), start)
        if field.kind == "number":
            return
        cells.team.check()
        space = NumberedSpace(cells, fem.functionspace(cells.mesh, self.element))
        self.size, self.numbers = space.size * width, start + unrolled(space.of_cell[:count], width)
        self.is_held = np.zeros(self.size, dtype=bool)
        if field.is_held is not None:
            own = [touched(space, field.is_held[..., k, None]) for k in range(width)]
            self.is_held = np.transpose(own).ravel()
        if field.motions:
            components = np.tile(np.arange(width), space.size)
            places = np.column_stack([np.repeat(space.points, width, axis=0), components])
            self.motions, free = (moved(each, places) for each in field.motions)
            self.pins = qr(free.T, mode="r", pivoting=True)[1][: free.shape[1]]
        if space.turn is not None and count:
            info = permutation_info(cells.mesh.basix_cell(), cells.local_corners[:count] @ ASKEW)
            kinds, kind = np.unique(info.astype(np.uint32), return_inverse=True)
            blocks = np.tile(np.eye(size := self.element.dim), (len(kinds), 1, 1))
            space.space.element.Tt_apply(blocks.reshape(-1), kinds, size)
            self._turns = blocks, kind

    def table(self, points: Floats) -> Floats:
        """For each `Multiplier.row`, the basis at some points of the reference cell."""
        found = self.element.basix_element.tabulate(1, np.ascontiguousarray(points))
        if self.field.kind == "flux":
            divergence = np.einsum("ipni->pn", found[1:])
            return np.array([*found[0].transpose(2, 0, 1), divergence])
        width = self.field.width
        spread = np.einsum("jpn,kl->kjpnl", found[..., 0], np.eye(width))
        return spread.reshape(width * len(found), len(points), -1)

    def turns(self, cells: Ints) -> Floats | None:
        """For an oriented element, each cell's matrix from its coefficients to the reference's."""
        return self._turns and self._turns[0][self._turns[1][cells]]

    def on_reference(self, vector: Floats, cells: Ints) -> Floats:
        """The coefficients of the reference cell's basis, in a row for each of some cells."""
        found, turns = vector[self.numbers[cells]], self.turns(cells)
        return found if turns is None else np.einsum("cij,cj->ci", turns, found)

    def raised(self, lower: "Part", vector: Floats) -> Floats:
        """The coefficients in each cell of a field that a part of a lower degree has."""
        cells, elements = np.arange(len(self.numbers)), (lower.element, self.element)
        matrix = basix.compute_interpolation_operator(*(each.basix_element for each in elements))
        found = lower.on_reference(vector, cells) @ np.kron(matrix, np.eye(self.field.width)).T
        if self._turns is None:
            return found
        return np.einsum("cij,cj->ci", np.linalg.inv(self._turns[0])[self._turns[1]], found)


class Spaces:
    """All fields, and after them the numbers. Collective.

    Attributes:
        num_fields: How many coefficients are no numbers.
        is_iterative: Whether multigrid should solve for the fields.
        is_held: Which coefficients must be zero.
        is_fixed: Which coefficients a step must leave.
    """

    def __init__(self, fields: list[Field], cells: Cells, level: int) -> None:
        self.level, self.team, self.size = level, cells.team, 0
        self.parts: dict[Field, Part] = {}
        for field in sorted(fields, key=lambda each: each.kind == "number"):
            self.parts[field] = part = Part(field, cells, level, self.size)
            self.size += part.size
        parts = self.parts.values()
        self.num_fields = sum(part.size for part in parts if part.field.kind != "number")
        self.is_held = np.concatenate([np.zeros(0, bool), *(part.is_held for part in parts)])
        self.is_fixed = self.is_held.copy()
        self.is_iterative = _is_iterative(fields, cells, level)
        for part in parts:
            self.is_fixed[part.start + part.pins] = True

    def place(self, number: Multiplier) -> int:
        """Where a number is in the vector."""
        return self.parts[number.field].start

    def start(self) -> Floats:
        """The first multipliers."""
        parts = self.parts.values()
        return np.repeat([part.field.start for part in parts], [part.size for part in parts])

    def raised(self, lower: "Spaces", vector: Floats) -> Floats:
        """The multipliers that the spaces of a lower degree have."""
        sums = np.zeros((2, self.size))
        for field, part in self.parts.items():
            values = part.raised(lower.parts[field], vector).ravel()
            for row, each in zip(sums, (values, np.ones(len(values))), strict=True):
                row += sum_by(part.numbers.ravel(), each, self.size)
        self.team.add_up(sums)
        return np.where(self.is_held, 0.0, sums[0] / sums[1])

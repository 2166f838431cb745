"""Where a round brush of some width may be set down on a mesh, and which cells it then covers."""

from typing import Self

import numpy as np
import scipy.sparse as sp
from scipy.spatial import KDTree

from dolfinx_mcc.fem.numbering.cells import Cells
from dolfinx_mcc.model import Floats, Ints, Sparse
from dolfinx_mcc.model.arrays import from_entries
from dolfinx_mcc.runtime import memory

# Bytes for each cell of each disc.
_PER_MEMBER = 100.0
# Lengths on a grid are equal if they differ by this part of a cell.
_NEAR = 1e-4
# A brush's centre may lie a cell beyond the mesh for so many of its width. Published designs do.
_BEYOND = 10


class Brush:
    """On any mesh: it covers the midpoints within half its width of one cell's midpoint.

    Attributes:
        has_corners: Whether two of its discs can touch along a single facet, with no cusp.
    """

    has_corners = False

    def __init__(self, cells: Cells, width: float, budget: float) -> None:
        self._cells, self._width, self._budget = cells, width, budget

    def discs(self) -> Sparse:
        """A row for each place, with ones at its cells."""
        # A midpoint on the rim belongs to the disc, however it was rounded.
        radius = self._width / 2 * (1 + 1e-9) + 1e-14 * np.abs(self._cells.points).max()
        return self._covering(self._cells.points, np.ones(3), radius)

    def _covering(self, centres: Floats, units: Floats, radius: float) -> Sparse:
        """The cells within a radius of each centre, with each axis in its own unit."""
        lattice, cells = self._cells.lattice, KDTree(self._cells.points / units)
        needed = _PER_MEMBER * KDTree(centres / units).count_neighbors(cells, radius)
        memory.require(needed, self._budget, f"min_feature={self._width:g}")
        shifts = np.zeros((0, 3))
        if lattice:
            most = 1 + int(radius / np.linalg.norm(lattice.translations / units, axis=1).min())
            shifts = lattice.shifts(min(most, 3))
        found = []
        for shift in (np.zeros(3), *shifts, *-shifts):
            moved = KDTree((centres + shift) / units)
            pairs = moved.sparse_distance_matrix(cells, radius, output_type="ndarray")
            found.append((pairs["i"], pairs["j"], 1.0))
        return from_entries((len(centres), cells.n), *found)


class Grid:
    """Equal boxes along the axes, with the sides `spacing`."""

    def __init__(self, cells: Cells, spacing: Floats) -> None:
        self.cells, self.spacing, self.dim = cells, spacing, cells.mesh.topology.dim

    @classmethod
    def of(cls, cells: Cells) -> Self | None:
        """The grid that a mesh is, if any. Collective."""
        corners, dim = cells.corners(), cells.mesh.topology.dim
        spacing = np.ptp(corners, axis=1).mean(axis=0)
        if corners.shape[1] != 2**dim or dim != cells.mesh.geometry.dim:
            return None
        misses = np.abs(corners - cells.points[:, None]) - spacing / 2
        spacing[dim:] = 1
        return cls(cells, spacing) if np.all(np.abs(misses) <= _NEAR * spacing) else None

    def sides_of_facets(self) -> Ints:
        """In 2D, rows of the two cells at a facet, the two at one end, and the two at the other."""
        (first, second), size = self.cells.neighbours.T, self.cells.size
        steps = self.cells.points[second] - self.cells.points[first]
        if self.cells.lattice and len(self.cells.shifts):
            steps[-len(self.cells.shifts) :] -= self.cells.shifts
        axis = np.abs(steps / self.spacing).argmax(axis=1)
        is_up = (steps[np.arange(len(axis)), axis] > 0).astype(int)
        beside = np.full((size, 2, 2), -1)
        beside[first, axis, is_up], beside[second, axis, 1 - is_up] = second, first
        ends = np.stack([beside[first, 1 - axis], beside[second, 1 - axis]], axis=2)
        rows = np.column_stack([first, second, ends.reshape(-1, 4)])
        return rows[rows.min(axis=1) >= 0]


class PixelBrush(Brush):
    """On a grid: it is a whole number of cells wide, so an even one is centred on a vertex."""

    def __init__(self, grid: Grid, width: float, budget: float) -> None:
        super().__init__(grid.cells, width, budget)
        self._spacing, self._counts = grid.spacing, np.ones(3)
        self._counts[: grid.dim] = np.maximum(np.ceil(width / grid.spacing - _NEAR), 1)[: grid.dim]
        across, along = self._counts[:2]
        # The last cell on the diagonal, in half cells from the centre.
        self._corner = corner = across - 1 - 2 * np.floor((across - 1 - across / 2**0.5) / 2 + 1)
        is_square = grid.dim == 2 and across == along > 2
        self.has_corners = bool(is_square and across**2 <= 2 * corner**2 + 8)

    def discs(self) -> Sparse:
        """With corners and more than three cells, also without those, as `imageruler` draws it."""
        centres, units = self._cells.points, self._spacing * self._counts
        for axis in np.flatnonzero(reach := (self._counts + 1) % 2 / 2 + self._counts // _BEYOND):
            steps = np.arange(-reach[axis], reach[axis] + 1)[:, None] * np.eye(3)[axis]
            centres = (centres[:, None] + steps * self._spacing).reshape(-1, 3)
            places = np.round((centres - centres[0]) / self._spacing).astype(int)
            places -= places.min(axis=0)
            keys = np.ravel_multi_index(places.T[::-1], places.max(axis=0)[::-1] + 1)
            centres = centres[np.unique(keys, return_index=True)[1]]
        radii = [0.5]
        if self.has_corners and self._counts[0] > 3:
            radii.append((2 * self._corner**2 - 2) ** 0.5 / (2 * self._counts[0]))
        return sp.vstack([self._covering(centres, units, each) for each in radii], format="csr")

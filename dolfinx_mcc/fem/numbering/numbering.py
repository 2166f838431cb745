"""Numbers for cells and degrees of freedom that do not depend on how the mesh is distributed."""

from collections.abc import Sequence

import numpy as np
from dolfinx import default_scalar_type, fem
from numpy.typing import DTypeLike

from dolfinx_mcc.model import Floats, Ints, Sparse
from dolfinx_mcc.model.arrays import sum_by
from dolfinx_mcc.runtime import Team


class Numbering:
    """Numbers a space's degrees of freedom by place, then by component. All methods are collective.

    Args:
        team: The ranks of the mesh.
        space: Its blocks count as so many degrees of freedom.
        points: The place of each on this rank.
        labels: The component of each on this rank.
        ties: Further keys, for those that share both.

    Attributes:
        size: How many numbers there are.
        num_owned: How many degrees of freedom this rank owns. They come first in local arrays.
        of_global: The number of each, by DOLFINx's global index.
        of_local: The number of each on this rank, ghosts included.
        points: The places, by number.
        labels: The components, by number.
        turn: If the numbers are for another basis, this makes DOLFINx's local array of theirs.
        dtype: The type of the Functions for the user.
    """

    of_local: Ints
    turn: Sparse | None = None
    dtype: DTypeLike = default_scalar_type

    def __init__(
        self,
        team: Team,
        space: fem.FunctionSpace,
        points: Floats,
        labels: Ints,
        ties: Sequence[np.ndarray] = (),
    ) -> None:
        index_map, width = space.dofmap.index_map, space.dofmap.index_map_bs
        self.team, self.space = team, space
        self.size, self.num_owned = width * index_map.size_global, width * index_map.size_local
        points, labels, *ties = map(self._by_global, (points, labels, *ties))
        tolerance = 1e-11 * np.ptp(points, axis=0).max() + 1e-14 * np.abs(points).max()
        self._order = np.lexsort([*ties, labels, *(ranks(axis, tolerance) for axis in points.T)])
        self.points, self.labels = points[self._order], labels[self._order]
        self.of_global = np.argsort(self._order)
        blocks = np.concatenate([np.arange(*index_map.local_range), index_map.ghosts])
        self.of_local = self.of_global[unrolled(blocks, width)]

    def gather(self, local: np.ndarray) -> np.ndarray:
        """All values by number, from each rank's local array."""
        return self._by_global(local)[self._order]

    def summed(self, local: Floats) -> Floats:
        """An assembled vector by number. Entries that share a number add up."""
        turned = local if self.turn is None else local @ self.turn
        return sum_by(self.of_global, self._by_global(turned), self.size)

    def local(self, values: np.ndarray) -> np.ndarray:
        """DOLFINx's array on this rank for values by number."""
        return values[self.of_local] if self.turn is None else self.turn @ values[self.of_local]

    def function(self, values: Floats, name: str) -> fem.Function:
        """A new Function with these values, by number."""
        return self.from_local(self.local(values), name)

    def from_local(self, array: np.ndarray, name: str) -> fem.Function:
        """A new Function with this array."""
        self.team.check()
        function = fem.Function(self.space, name=name, dtype=self.dtype)
        function.x.array[:] = array
        return function

    @property
    def cell_dofs(self) -> Ints:
        """The local indices of the degrees of freedom of each local cell."""
        return unrolled(self.space.dofmap.list, self.space.dofmap.bs)

    @property
    def of_cell(self) -> Ints:
        """The numbers of each local cell's degrees of freedom."""
        return self.of_local[self.cell_dofs]

    @property
    def cell_turns(self) -> Floats | None:
        """The block of `turn` for each local cell."""
        if self.turn is None:
            return None
        rows, columns = np.broadcast_arrays(self.cell_dofs[:, :, None], self.cell_dofs[:, None])
        entries = self.turn[rows.ravel(), columns.ravel()] if rows.size else np.zeros(0)
        return entries.reshape(rows.shape)

    def _by_global(self, local: np.ndarray) -> np.ndarray:
        return np.concatenate(self.team.gather(local[: self.num_owned]))

    def _join(self, classes: Ints) -> None:
        """Give one number to all whose present numbers have one class."""
        _, first, inverse = np.unique(classes, return_index=True, return_inverse=True)
        kept, numbers = np.sort(first), np.argsort(np.argsort(first))[inverse]
        self.size, self._order = len(kept), self._order[kept]
        self.points, self.labels = self.points[kept], self.labels[kept]
        self.of_global, self.of_local = numbers[self.of_global], numbers[self.of_local]


def unrolled(blocks: Ints, width: int) -> Ints:
    """The indices of all entries of some blocks, along the last axis."""
    entries = blocks[..., None] * width + np.arange(width)
    return entries.reshape(*blocks.shape[:-1], blocks.shape[-1] * width)


def ranks(coordinates: Floats, tolerance: float) -> Ints:
    """Rank coordinates so that those which differ only by rounding are equal."""
    order = np.argsort(coordinates)
    found = np.zeros(len(order), dtype=np.int64)
    found[order[1:]] = np.cumsum(np.diff(coordinates[order]) > tolerance)
    return found

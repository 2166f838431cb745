"""Numbers for cells and degrees of freedom that do not depend on how the mesh is distributed."""

from functools import cached_property

import numpy as np
from dolfinx import fem
from dolfinx.common import IndexMap

from dolfinx_mcc.model import Floats, Ints
from dolfinx_mcc.runtime import Team


class Numbering:
    """Numbers distributed items in the order of their coordinates. All methods are collective.

    Attributes:
        size: The number of items on all ranks.
        num_owned: How many this rank owns. They come first in local arrays.
        of_global: The number of each item, by DOLFINx's global index.
        of_local: The number of each item on this rank, ghosts included.
        points: The coordinates, by number.
    """

    def __init__(self, team: Team, index_map: IndexMap, points: Floats) -> None:
        self.team, self.size, self.num_owned = team, index_map.size_global, index_map.size_local
        points = np.concatenate(team.gather(points[: self.num_owned]))
        tolerance = 1e-11 * np.ptp(points, axis=0).max() + 1e-14 * np.abs(points).max()
        self._order = np.lexsort([_ranks(axis, tolerance) for axis in points.T])
        self.points = points[self._order]
        self.of_global = np.argsort(self._order)
        self.of_local = self.of_global[
            np.concatenate([np.arange(*index_map.local_range), index_map.ghosts])
        ]

    def gather(self, local: np.ndarray) -> np.ndarray:
        """The values of all items by number, from each rank's local array."""
        return np.concatenate(self.team.gather(local[: self.num_owned]))[self._order]


class NumberedSpace(Numbering):
    """The numbering of a scalar function space."""

    def __init__(self, team: Team, space: fem.FunctionSpace) -> None:
        self.space = space
        super().__init__(team, space.dofmap.index_map, space.tabulate_dof_coordinates())

    def function(self, values: Floats, name: str) -> fem.Function:
        """A new Function with these values, by number."""
        self.team.check()
        function = fem.Function(self.space, name=name)
        function.x.array[:] = values[self.of_local]
        return function

    def values(self, function: fem.Function) -> Floats:
        """A Function's values, by number."""
        return self.gather(function.x.array)

    @cached_property
    def of_cell(self) -> Ints:
        """The numbers of the degrees of freedom of each local cell."""
        return self.of_local[self.space.dofmap.list]


def _ranks(coordinates: Floats, tolerance: float) -> Ints:
    """Rank coordinates so that those which differ only by rounding are equal."""
    order = np.argsort(coordinates)
    ranks = np.zeros(len(order), dtype=np.int64)
    ranks[order[1:]] = np.cumsum(np.diff(coordinates[order]) > tolerance)
    return ranks

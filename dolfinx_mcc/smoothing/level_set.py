"""The level set of a smooth part: the design, blurred, at the level that keeps its volume.

Where the blur would lose what must be kept, those cells weigh more in it, so the outline stays
smooth there too. If it still changes the topology or loses a thin member, it is narrowed.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import dijkstra
from scipy.sparse.linalg import cg

from dolfinx_mcc.model import Floats, Ints, Mask, Sparse
from dolfinx_mcc.model.arrays import from_entries, row_maxima, selection, with_entries
from dolfinx_mcc.smoothing.simplices import Simplices
from dolfinx_mcc.smoothing.surface import surface_of

# The blurs that are tried, as parts of the widest, each with the midpoints that it must keep.
_ATTEMPTS = (1.0, "none"), (1.0, "cores"), (0.7, "cores"), (0.5, "all"), (0.3, "all"), (0.15, "all")
# The widest is so many cells, or this part of the smallest feature.
_OF_CELL, _OF_FEATURE = 1.1, 0.3
# So many steps of diffusion are nearly a Gaussian.
_STEPS = 6
# The rounds in which cells gain weight, their gain for each unit that they lack, and their most.
_ROUNDS, _GAIN, _HEAVIEST = 8, 3.0, 8.0
# The level set is this far from zero at a kept midpoint, and at any node. The second bars slivers.
_MARGIN, _LEAST = 0.1, 2e-3
_BISECTIONS, _SWEEPS = 26, 16


class Sum(NamedTuple):
    """A weighted sum of the cells' solid parts, and the most that it may be."""

    weights: Floats
    most: float


@dataclass(frozen=True, eq=False)
class Staircase:
    """A design, and what its part must keep.

    Attributes:
        is_kept: The cells that stay as they are.
        hinges: The nodes at which solid cells meet alone.
        feature: The smallest, or zero.
        sums: The first is the volume, which is kept as it is.
    """

    is_solid: Mask
    is_kept: Mask
    hinges: Mask
    feature: float
    sums: list[Sum]


def level_set(simplices: Simplices, design: Staircase) -> tuple[Floats, bool]:
    """Its values at the nodes, and whether it has the design's topology and members."""
    cells, signs = simplices.cells, np.where(design.is_solid, 1.0, -1.0)
    first, second = cells.neighbours.T
    graph = from_entries((cells.size, cells.size), (first, second, 1.0), (second, first, 1.0))
    wanted = surface_of(simplices, 2.0 * simplices.touching(design.is_solid) - 1).topology
    laplacian = simplices.laplacian(
        np.maximum(_OF_CELL * simplices.widths, _OF_FEATURE * design.feature) ** 2
    )
    midpoints = {"none": signs == 0, "cores": _cores(graph, design.is_solid), "all": signs != 0}
    for width, kept in _ATTEMPTS:
        levels = _blurred(
            simplices, design, _Blur(simplices, width**2 * laplacian), midpoints[kept]
        )
        is_same = signs * levels[simplices.of_cell[:, -1]] > 0
        is_near = np.array([is_same & design.is_solid, is_same & ~design.is_solid]).T
        for _ in range(2 + cells.mesh.ufl_cell().is_simplex * simplices.dim):
            is_near |= graph @ is_near > 0
        is_whole = np.where(design.is_solid, *is_near.T).all()
        if is_whole and surface_of(simplices, levels).topology == wanted:
            return levels, True
    return levels, False


class _Blur:
    """Diffusion within the domain, so that it crosses no hole and bends no outline at an edge."""

    def __init__(self, simplices: Simplices, laplacian: Sparse) -> None:
        size, lattice = len(simplices.points), simplices.cells.lattice
        self._classes: Ints = np.arange(size)
        if lattice:
            points = np.pad(simplices.points, ((0, 0), (0, 3 - simplices.dim)))
            self._classes = lattice.classes(
                points, 0 * self._classes, np.isin(self._classes, simplices.boundary)
            )
        joined = selection(self._classes, int(self._classes.max()) + 1)
        self._loads = joined.T @ simplices.masses
        self._masses = self._loads.sum(axis=1)
        self._matrix = sp.csr_array(
            sp.diags_array(self._masses) + joined.T @ laplacian @ joined / (2 * _STEPS)
        )

    def __call__(self, on_cells: Floats) -> Floats:
        values, jacobi = (
            self._loads @ on_cells / self._masses,
            sp.diags_array(1 / self._matrix.diagonal()),
        )
        for _ in range(_STEPS):
            values = cg(self._matrix, self._masses * values, values, rtol=1e-6, M=jacobi)[0]
        return values[self._classes]


def _blurred(simplices: Simplices, design: Staircase, blur: _Blur, keeps_midpoint: Mask) -> Floats:
    signs, centres = np.where(design.is_solid, 1.0, -1.0), simplices.of_cell[:, -1]
    stays_solid = simplices.touching(design.is_kept & design.is_solid) | design.hinges
    least = np.where(stays_solid, _LEAST, -np.inf)
    most = np.where(
        simplices.touching(design.is_kept & ~design.is_solid) & ~stays_solid, -_LEAST, np.inf
    )
    least[centres[keeps_midpoint & design.is_solid]] = _LEAST
    most[centres[keeps_midpoint & ~design.is_solid]] = -_LEAST
    weights, levels = np.ones(len(signs)), blur(signs)
    for _ in range(_ROUNDS):
        lacks = np.maximum(least - levels, levels - most)[simplices.of_cell]
        is_own = np.where(
            design.is_solid[:, None], (least > 0)[simplices.of_cell], (most < 0)[simplices.of_cell]
        )
        lacks[:, -1] += _MARGIN * keeps_midpoint
        lack = np.where(is_own, lacks, 0).max(axis=1).clip(0)
        if lack.max() < _MARGIN / 4:
            break
        weights = np.minimum(weights + _GAIN * lack, _HEAVIEST)
        levels = blur(signs * weights)

    def drawn(values: Floats) -> Floats:
        return np.clip(
            np.where(values > 0, np.maximum(values, _LEAST), np.minimum(values, -_LEAST)),
            least,
            most,
        )

    for sweep in range(_SWEEPS):
        for place, (row, limit) in enumerate(design.sums):
            if (place or sweep) and row @ simplices.filled(drawn(levels)) <= limit:
                continue
            # The level falls where the sum is dense. At the end, it is on the safe side.
            direction, inside, outside = blur(row / simplices.cells.volumes), 1.0, -1.0
            direction /= np.abs(direction).max()
            for _ in range(_BISECTIONS):
                middle = (inside + outside) / 2
                is_within = row @ simplices.filled(drawn(levels - middle * direction)) <= limit
                inside, outside = (middle, outside) if is_within else (inside, middle)
            levels = levels - inside * direction
    return drawn(levels)


def _cores(graph: Sparse, is_solid: Mask) -> Mask:
    """The cells along the middle of each member and each hole."""
    depths = np.zeros(len(is_solid))
    for own in (is_solid, ~is_solid):
        depths[own] = dijkstra(graph, indices=np.flatnonzero(~own), unweighted=True, min_only=True)[
            own
        ]
    rows = graph.tocoo()
    alike = is_solid[rows.row] == is_solid[rows.col]
    return row_maxima(with_entries(graph, np.nan_to_num(depths[graph.indices]) * alike)) <= depths

"""One cross-section."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import null_space
from scipy.sparse.csgraph import connected_components

from dolfinx_mcc.fem.numbering.numbering import ranks
from dolfinx_mcc.fem.rules.base import Domain, Symmetry, Vector
from dolfinx_mcc.model import Ints
from dolfinx_mcc.model.arrays import from_entries, selection


@dataclass(frozen=True)
class Extrusion(Symmetry):
    """The design is the same all along a direction, as if it were cut from a plate.

    Attributes:
        direction: The mesh must be made of columns along it.
    """

    direction: Vector

    def ties(self, domain: Domain) -> Ints:
        """The first cell of each cell's column. Seen along it, its cells share their corners."""
        across = null_space([domain.direction(self, "direction", self.direction)])
        seen = domain.corners.reshape(-1, domain.dim) @ across
        keys = np.array([np.zeros(len(seen)), *(ranks(axis, domain.tolerance) for axis in seen.T)])
        spots = np.unique(keys, axis=1, return_inverse=True)[1].reshape(len(domain.corners), -1)
        outlines, outline = np.unique(np.sort(spots, axis=1), axis=0, return_inverse=True)
        rows = np.arange(len(outlines)).repeat(outlines.shape[1])
        has = from_entries(
            (len(outlines), int(spots.max()) + 1), (rows, outlines.ravel(), 1.0)
        ).sign()
        count, column = connected_components(has @ has.T >= domain.dim, directed=False)
        if np.diff((selection(column, count).T @ has).tocsr().indptr).max() > 2 ** (domain.dim - 1):
            raise ValueError(
                f"The mesh lacks the symmetry {self!r}: its cells do not stand in columns along "
                "that direction. Use a box of cells, or extrude a mesh of the cross-section in "
                "layers, as Gmsh's extrude does with numElements."
            )
        return np.unique(column[outline], return_index=True)[1][column[outline]]

"""No overhang that a printer cannot bridge."""

import numpy as np
from scipy.spatial import KDTree

from dolfinx_mcc.fem.rules.base import Directed, Domain
from dolfinx_mcc.model import Floats, Mask, Sparse
from dolfinx_mcc.model.arrays import entries_of, from_entries


class Overhang(Directed):
    """The part can be printed without supports, for a control with two levels.

    Each solid cell touches the plate, or touches a solid cell whose midpoint lies within 45° below
    its own. The plate is the lowest plane of the mesh.

    Attributes:
        direction: That in which the part grows.
    """

    def supporters(self, domain: Domain, direction: Floats) -> tuple[Mask, Sparse]:
        """The cells that share a vertex with each, and lie in the cone below it."""
        (size, count, dim), heights = domain.corners.shape, domain.corners @ direction
        is_needy = heights.min(axis=1) > heights.min() + domain.tolerance
        vertices = domain.cells.vertices()[domain.numbers].ravel()
        _, first, vertices = np.unique(vertices, return_index=True, return_inverse=True)
        has = from_entries((size, len(first)), (np.arange(size).repeat(count), vertices, 1.0))
        places, found = domain.corners.reshape(-1, dim)[first], []
        for shift in domain.shifts:
            near = KDTree(places).query(places - shift, distance_upper_bound=domain.tolerance)[1]
            # Where a slit has two vertices at one place, they stay apart.
            near = near if shift.any() else np.arange(len(places))
            own = np.flatnonzero(near < len(places))
            cell, other, _ = entries_of(has[:, own] @ has[:, near[own]].T)
            way = domain.middles[cell] - domain.middles[other] - shift
            rise, length = way @ direction, np.linalg.norm(way, axis=1)
            kept = (2**0.5 * rise > length - domain.tolerance) & is_needy[cell] & (cell != other)
            found.append((cell[kept], other[kept], rise[kept] / length[kept]))
        return is_needy, from_entries((size, size), *found)

"""The translations under which a periodic cell repeats."""

from itertools import product

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from dolfinx_mcc.model import Floats, Ints, Mask

# Places that are this near, beside the longest translation, are the same.
_NEAR = 1e-8


class Lattice:
    """From the user's `periodic`, for a mesh in so many dimensions.

    Attributes:
        translations: The given vectors, with three coordinates each.
    """

    def __init__(self, given: object, dim: int) -> None:
        try:
            vectors = np.array(given, dtype=float)
        except (TypeError, ValueError):
            vectors = np.empty(0)
        vectors = vectors[:, None] if dim == 1 and vectors.ndim == 1 else vectors
        is_list = vectors.ndim == 2 and vectors.shape[1] in (dim, 3) and 0 < len(vectors) <= 7
        if not (is_list and np.isfinite(vectors).all() and vectors.any(axis=1).all()):
            raise ValueError(
                f"periodic must be a list of translations, each of {dim} numbers that are not all "
                f"zero, such as [{(1.0, 0.0, 0.0)[:dim]}]."
            )
        self.translations = np.pad(vectors, ((0, 0), (0, 3 - vectors.shape[1])))
        self.tolerance = _NEAR * float(np.linalg.norm(vectors, axis=1).max())

    def shifts(self, most: int = 1) -> Floats:
        """The sums of up to so many of each translation. Of two opposite ones, only one."""
        counts = list(product(range(-most, most + 1), repeat=len(self.translations)))
        shifts = np.array(counts) @ self.translations
        first, second = KDTree(shifts).query_pairs(self.tolerance, output_type="ndarray").T
        shifts = np.delete(shifts, np.maximum(first, second), axis=0)
        return shifts[shifts @ ASKEW > self.tolerance]

    def matches(self, points: Floats, shift: Floats, kinds: Ints | int = 0) -> Ints:
        """Two rows: the points that a shift moves onto others of their kind, and those others."""
        places = np.column_stack([points, np.broadcast_to(4 * self.tolerance * kinds, len(points))])
        pairs = KDTree(places + np.append(shift, 0)).sparse_distance_matrix(
            KDTree(places), self.tolerance, output_type="ndarray"
        )
        if len(np.unique(pairs["i"])) < len(pairs):
            raise ValueError(
                "The mesh has several nodes at one place of its periodic boundary, as a slit does, "
                "so it is unclear which to join. Move the cell's boundary off the slit."
            )
        return np.array([pairs["i"], pairs["j"]])[:, np.argsort(pairs["i"])]

    def classes(self, points: Floats, kinds: Ints, may_join: Mask) -> Ints:
        """A label for each point, which it shares with its images of the same kind."""
        some = np.flatnonzero(may_join)
        pairs = some[np.hstack([self.matches(points[some], s, kinds[some]) for s in self.shifts()])]
        graph = sp.coo_array((np.ones(pairs.shape[1]), tuple(pairs)), shape=(len(points),) * 2)
        return connected_components(graph, directed=False)[1]


# A direction that no edge of a sensible mesh is normal to. Places are ordered along it.
ASKEW = np.array([1.0, np.e / np.pi, np.euler_gamma / np.pi])

"""SuperLU's factors, rearranged for blocks of right-hand sides."""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import SuperLU

from dolfinx_mcc.backends import triangular
from dolfinx_mcc.backends.rows import WIDTH, aligned_rows
from dolfinx_mcc.backends.triangular import HEIGHT
from dolfinx_mcc.model import Floats, Ints, Sparse
from dolfinx_mcc.model.arrays import entries_of, from_entries


class PanelSolver:
    """Solves with a matrix, from its factors."""

    def __init__(self, matrix: Sparse, lu: SuperLU) -> None:
        size = matrix.shape[0]
        rows, columns, _ = entries_of(matrix)
        ends = lu.perm_r[rows], lu.perm_c[columns]
        pattern = from_entries(matrix.shape, (np.maximum(*ends), np.minimum(*ends), 1.0))
        parents = triangular.elimination_tree(*_arrays(pattern)[:2])
        places, at_place = triangular.postorder(parents), np.full(-(-size // HEIGHT) * HEIGHT, -1)
        self._each = at_place[places] = np.arange(size)
        triangles = (_arrays(sp.csr_array(triangle)) for triangle in (lu.L.T, lu.U))
        self._panels = [triangular.to_panels(arrays, places, at_place) for arrays in triangles]
        self._block = aligned_rows(at_place.shape)
        self._places = [places[lu.perm_r], places[lu.perm_c]]

    def solve(self, rhs: Floats, scales: Floats, *, transposed: bool) -> Floats:
        """Solve for the columns of a block. The factors are those of `diag(scales)·matrix`."""
        if rhs.shape[1] == WIDTH:
            return self._solve(np.ascontiguousarray(rhs, float), scales, transposed)
        solution = np.empty(rhs.shape)
        for first in range(0, rhs.shape[1], WIDTH):
            part, count = np.zeros((len(rhs), WIDTH)), min(rhs.shape[1] - first, WIDTH)
            part[:, :count] = rhs[:, first : first + WIDTH]
            solution[:, first : first + WIDTH] = self._solve(part, scales, transposed)[:, :count]
        return solution

    def _solve(self, rhs: Floats, scales: Floats, transposed: bool) -> Floats:
        block, way, solution = self._block, -1 if transposed else 1, np.empty_like(rhs)
        (before, after), (first, second) = self._places[::way], self._panels[::way]
        of_rhs, of_solution = (scales, np.ones(len(rhs)))[::way]
        triangular.move_rows(rhs, self._each, of_rhs, block, before)
        triangular.forward(first, block)
        triangular.backward(second, block)
        triangular.move_rows(block, after, of_solution, solution, self._each)
        return solution


def _arrays(matrix: Sparse) -> tuple[Ints, Ints, Floats]:
    # One index type keeps the kernels to one compiled version.
    return matrix.indptr.astype(np.int64), matrix.indices.astype(np.int32, copy=False), matrix.data

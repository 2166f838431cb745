"""Count a symmetric matrix's positive eigenvalues: by MUMPS, or by FERAL without a real one.

Either may accept small pivots, so whoever relies on a count measures the backward error.
"""

import numpy as np
import scipy.sparse as sp

from dolfinx_mcc.backends.mumps import Factors, Method, has_real_mumps, upper_triangle
from dolfinx_mcc.model import Floats, Sparse
from dolfinx_mcc.runtime import work

# FERAL's own threshold for pivots keeps a saddle point's factors sparse, but may cost ten digits.
# Up to this size they may fill in instead, since even dense ones are quick.
_MAY_FILL_IN = 2000


def counting_factors(size: int, method: Method, is_3d: bool) -> "Factors | Feral":
    """Factors of symmetric matrices that tell their inertia."""
    return Factors(size, method, is_3d) if has_real_mumps() else Feral(size)


class Feral:
    """The `LDLᵀ` factors of one matrix after another, of which only the upper triangle is read."""

    def __init__(self, size: int) -> None:
        import feral

        threshold = 0.01 if size <= _MAY_FILL_IN else None
        self._solver = feral.Solver(parallel=False, pivot_threshold=threshold)
        self._feral, self.num_entries = feral, 0

    def count_positive(self, matrix: Sparse) -> int | None:
        """Factorise, and count the positive eigenvalues. None if that fails."""
        if not np.all(np.isfinite(matrix.data)):
            return None
        (upper := upper_triangle(matrix)).sum_duplicates()
        lower = self._feral.from_scipy(sp.csc_array(upper.T))
        status, inertia = self._solver.factor(lower)
        size, self.num_entries = matrix.shape[0], self._solver.factor_nnz or 0
        work.count("FERAL factorisation", size, self.num_entries, self.num_entries**2 / size)
        is_regular = status == self._feral.FactorStatus.SUCCESS and not inertia.n_zero
        return inertia.n_pos if is_regular else None

    def solve(self, rhs: Floats) -> Floats:
        """Solve with the last matrix, for a vector or for the columns of a block."""
        work.count("LU solve", 2 * self.num_entries * rhs.size / len(rhs))
        return self._solver.solve(np.ascontiguousarray(rhs))

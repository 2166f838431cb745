"""Sparse direct solves, and a test for positive definiteness."""

import numpy as np
import scipy.sparse as sp

from dolfinx_mcc.backends.chain import factorise_by_blocks
from dolfinx_mcc.backends.inertia import counting_factors
from dolfinx_mcc.backends.lu import SingularMatrixError, suits_mumps, superlu
from dolfinx_mcc.model import Floats, Ints, Sparse
from dolfinx_mcc.model.arrays import largest, power_of_two, row_maxima
from dolfinx_mcc.runtime import Clock

# Right-hand sides per block: enough for vector instructions, few enough for the cache.
BLOCK_WIDTH = 64
# An inverse this large, for rows of unit size, would magnify their rounding to a tenth.
_SINGULAR_GROWTH = 5e14
# The least eigenvalue of a matrix with unit diagonal that rounding cannot call into doubt.
_SAFELY_POSITIVE = 1e-10
# A singular value whose square is well above that, for rows of unit size.
_SQUARABLE = 2e-5


class Factor:
    """An LU factorisation of a square matrix. `is_3d` only chooses the faster method.

    Attributes:
        row_scales: Signed powers of two that give each row unit size and a positive diagonal.
        cost: What it took.
    """

    def __init__(self, matrix: Sparse, is_3d: bool = False) -> None:
        timer, sign = Clock(), np.where(matrix.diagonal() < 0, -1.0, 1.0)
        self.row_scales = sign / power_of_two(row_maxima(matrix))
        self._lu = factorise_by_blocks(matrix, is_3d, self.row_scales)
        trial = np.random.default_rng(0).uniform(0, 1, matrix.shape[0])
        if not largest(self.solve(trial / self.row_scales)) < _SINGULAR_GROWTH:
            raise SingularMatrixError
        self.cost = timer.cost

    @property
    def num_entries(self) -> int:
        """The number of entries in both factors."""
        return self._lu.num_entries

    def solve(self, rhs: Floats) -> Floats:
        """Solve with the matrix, for a vector or for the columns of a block."""
        return self._lu.solve(rhs, transposed=False)

    def solve_transposed(self, rhs: Floats) -> Floats:
        """Solve with the transposed matrix."""
        return self._lu.solve(rhs, transposed=True)

    def estimated_singular_value(self, scales: Floats | float = 1.0) -> float:
        """The least one with the rows multiplied by scales, from above, by inverse iteration."""
        vector, growth = np.random.default_rng(0).normal(size=len(self.row_scales)), 1.0
        for _ in range(6):
            unit = vector / np.linalg.norm(vector)
            vector = self.solve_transposed(self.solve(unit / scales)) / scales
            growth = float(np.linalg.norm(vector))
        return growth**-0.5


def blocks(items: Ints) -> list[Ints]:
    """Split items into blocks for solves with many right-hand sides."""
    return [items[start : start + BLOCK_WIDTH] for start in range(0, len(items), BLOCK_WIDTH)]


def unit_vectors(index: Ints, size: int) -> Floats:
    """The indexed columns of the identity."""
    block = np.zeros((size, len(index)))
    block[index, np.arange(len(index))] = 1.0
    return block


def is_positive_definite(matrix: Sparse, shift: float = 0.0, is_3d: bool = False) -> bool:
    """Whether `matrix + shift·diag(matrix)` is positive definite, for a symmetric matrix."""
    diagonal = matrix.diagonal()
    if np.any(diagonal <= 0):
        return False
    scale = sp.diags_array(diagonal**-0.5)
    unit = scale @ matrix @ scale + shift * sp.eye_array(len(diagonal))
    if np.all(abs(unit).sum(axis=1) < 2 * (1 + shift) - 1e-9):
        return True  # Diagonally dominant.
    if suits_mumps(len(diagonal), is_3d):
        factors = counting_factors(len(diagonal), "definite", is_3d=True)
        return factors.count_positive(unit) == len(diagonal)
    try:
        lu = superlu(unit, pivot_threshold=0.0)
    except SingularMatrixError:
        return False
    # Elimination without row exchanges is Cholesky's method.
    return np.array_equal(lu.perm_r, lu.perm_c) and bool(np.all(lu.U.diagonal() > 0))


def has_singular_values_above(matrix: Sparse, level: float, is_3d: bool = False) -> bool:
    """Whether that is proved, for a level far above the rounding of the entries.

    The eigenvalues of `[[0, K], [Kᵀ, 0]]` are plus and minus the singular values of `K`. Those of
    `KᵀK` are their squares: that test needs no pivoting and is quicker, but has half the digits.
    """
    size, lengths = matrix.shape[0], np.diff(matrix.indptr).astype(float)
    if level > _SQUARABLE and lengths.max() <= 4 * lengths.mean():
        lowered = sp.csr_array(matrix.T @ matrix - level**2 * sp.eye_array(size))
        if is_positive_definite(lowered, -2 * _SAFELY_POSITIVE, is_3d):
            return True
    shift = -2 * level * sp.eye_array(size)
    augmented = sp.block_array([[shift, matrix], [matrix.T, shift]], format="csr")
    factors = counting_factors(2 * size, "inertia", is_3d)
    if factors.count_positive(augmented) != size:
        return False
    # The count is that of a matrix within the backward error of this one.
    loads = augmented @ np.random.default_rng(0).normal(size=(2 * size, 2))
    solutions = factors.solve(loads)
    residuals = np.linalg.norm(augmented @ solutions - loads, axis=0)
    return bool(np.all(residuals <= level / 1024 * np.linalg.norm(solutions, axis=0)))


def least_singular_value(matrix: Sparse, is_3d: bool = False) -> float:
    """A proved lower bound, or zero, for a matrix with rows of unit size."""
    try:
        factor = Factor(matrix, is_3d)
    except SingularMatrixError:
        return 0.0
    level = factor.estimated_singular_value() / 4
    return level if level > 1e-9 and has_singular_values_above(matrix, level, is_3d) else 0.0


def least_eigenvalue(matrix: Sparse, is_3d: bool = False) -> float | None:
    """A proved `λ > 0` with `S ⪰ λ·diag(S)`: estimated by inverse iteration, then tested."""
    if not is_positive_definite(matrix, -2 * _SAFELY_POSITIVE, is_3d):
        return None
    try:
        factor = Factor(matrix, is_3d)
    except SingularMatrixError:
        return None
    diagonal = matrix.diagonal()
    vector = np.random.default_rng(0).uniform(0, 1, len(diagonal))
    for _ in range(20):
        vector = factor.solve(diagonal * vector)
        vector /= np.sqrt(diagonal @ vector**2)
    estimate = 0.8 * float(vector @ (matrix @ vector))
    while estimate > 2 * _SAFELY_POSITIVE and not is_positive_definite(matrix, -estimate, is_3d):
        estimate /= 4
    return max(estimate - _SAFELY_POSITIVE, _SAFELY_POSITIVE)

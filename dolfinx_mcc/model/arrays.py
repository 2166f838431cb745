"""Array types, and the few array helpers that every layer needs."""

from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

type Floats = NDArray[np.float64]
type Ints = NDArray[np.integer[Any]]
type Mask = NDArray[np.bool_]
type Sparse = sp.csr_array

EPSILON = float(np.finfo(float).eps)
# The scale of a state that is zero. Its square is still far from underflow.
TINY = 1e-100


def sum_by(index: Ints, values: Floats, size: int) -> Floats:
    """Add up the values that share an index."""
    return np.bincount(index, values, size).astype(float, copy=False)


def selection(index: Ints, size: int) -> Sparse:
    """The matrix that maps a vector `x` of this size to `x[index]`."""
    count = len(index)
    return sp.csr_array((np.ones(count), index, np.arange(count + 1)), shape=(count, size))


def largest(values: Floats) -> float:
    """The maximum norm, which is zero for an empty array."""
    return float(np.max(np.abs(values), initial=0.0))


def power_of_two[T: (float, Floats)](magnitude: T) -> T:
    """The nearest power of two, or 1 for 0. Scaling by it causes no rounding error."""
    exponent: Any = np.round(np.log2(np.where(magnitude > 0, magnitude, 1.0)))
    return 2.0**exponent


def row_maxima(matrix: Sparse) -> Floats:
    """The largest magnitude in each row."""
    maxima = np.zeros(matrix.shape[0])
    filled = np.diff(matrix.indptr) > 0
    maxima[filled] = np.maximum.reduceat(np.abs(matrix.data), matrix.indptr[:-1][filled])
    return maxima


def scale_rows(matrix: Sparse, factors: Floats) -> Sparse:
    """`diag(factors) @ matrix`, without the overhead of a sparse product."""
    matrix = sp.csr_array(matrix)
    entries = matrix.data * np.repeat(factors, np.diff(matrix.indptr))
    return sp.csr_array((entries, matrix.indices.copy(), matrix.indptr.copy()), shape=matrix.shape)


def rounding_factor(terms: Ints) -> Floats:
    """The rounding error of a sum of so many products, over the sum of their magnitudes.

    Each term can add ε/2. Six more cover the few operations that form the entries and use the sum.
    """
    return (terms.astype(float) + 6) * (EPSILON / 2)


def rounding_matrix(matrix: Sparse) -> Sparse:
    """A matrix `E` such that `E @ abs(x)` exceeds the rounding error of `matrix @ x`."""
    matrix = sp.csr_array(matrix)
    return scale_rows(abs(matrix), rounding_factor(np.diff(matrix.indptr)))

"""Array types, and the few array helpers that every layer needs."""

from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

type Floats = NDArray[np.float64]
type Ints = NDArray[np.integer[Any]]
type Mask = NDArray[np.bool_]
type Sparse = sp.csr_array

# The scale of a state that is zero. Its square is still far from underflow.
TINY = 1e-100


def sum_by(index: Ints, values: Floats, size: int) -> Floats:
    """Add up the values that share an index."""
    return np.bincount(index, values, size).astype(float, copy=False)


def maxima_by(index: Ints, magnitudes: Floats, size: int = 0) -> Floats:
    """The largest of the nonnegative values that share an index, or zero if there are none."""
    maxima = np.zeros(max(size, int(index.max(initial=-1)) + 1))
    np.maximum.at(maxima, index, magnitudes)
    return maxima


def selection(index: Ints, size: int) -> Sparse:
    """The matrix that maps a vector `x` of this size to `x[index]`."""
    count = len(index)
    return from_arrays((count, size), np.ones(count), index, np.arange(count + 1))


def from_arrays(shape: tuple[int, int], entries: Floats, columns: Ints, starts: Ints) -> Sparse:
    """A CSR matrix with 32-bit indices if they will do. SciPy keeps whichever it is given."""
    kind = _index_type(*shape, len(entries))
    return sp.csr_array((entries, columns.astype(kind, copy=False), starts.astype(kind)), shape)


def with_entries(matrix: Sparse, entries: Floats) -> Sparse:
    """Other entries in the same places. The two share their indices, so neither may be edited."""
    assert matrix.has_canonical_format, "SciPy would sort the indices of one under the other."
    return sp.csr_array((entries, matrix.indices, matrix.indptr), shape=matrix.shape)


def absolute(matrix: Sparse) -> Sparse:
    """`abs(matrix)` for reading only, in as little further memory as can be."""
    matrix.sum_duplicates()
    return with_entries(matrix, np.abs(matrix.data)) if np.any(matrix.data < 0) else matrix


def beside(left: Sparse, right: Sparse) -> Sparse:
    """`[left, right]` for reading only. If the right is empty, that takes no memory."""
    if right.nnz:
        return sp.hstack([left, right], format="csr")
    left.sum_duplicates()
    shape = left.shape[0], left.shape[1] + right.shape[1]
    return sp.csr_array((left.data, left.indices, left.indptr), shape=shape)


def compact(indices: Ints) -> Ints:
    """In 32 bits if they will do. That is for indexing, and too little for arithmetic."""
    return indices.astype(_index_type(int(indices.max(initial=0))), copy=False)


def _index_type(*sizes: int) -> type:
    return np.int32 if max(sizes) < 2**31 else np.int64


def from_entries(shape: tuple[int, int], *groups: tuple[Any, Any, Any]) -> Sparse:
    """The sum of some groups of rows, columns and entries. Numbers in a group are repeated.

    On small models this is many times quicker than a matrix made of blocks and products.
    """
    rows, columns, entries = map(
        np.concatenate, zip(*(np.broadcast_arrays(*g) for g in groups), strict=True)
    )
    rows, columns = (index.astype(_index_type(*shape), copy=False) for index in (rows, columns))
    return sp.csr_array((entries, (rows, columns)), shape=shape, dtype=float)


def entries_of(matrix: Sparse, row: int = 0, column: int = 0) -> tuple[Ints, Ints, Floats]:
    """The rows, columns and entries of a matrix whose corner is at some row and column."""
    rows = np.repeat(np.arange(row, row + matrix.shape[0]), np.diff(matrix.indptr))
    return rows, matrix.indices + column, matrix.data


def largest(values: Floats) -> float:
    """The maximum norm, which is zero for an empty array."""
    return float(np.maximum.reduce(np.abs(values), axis=None, initial=0.0))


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
    matrix = matrix.tocsr()
    entries = np.repeat(np.asarray(factors, dtype=float), np.diff(matrix.indptr))
    entries *= matrix.data
    return sp.csr_array((entries, matrix.indices.copy(), matrix.indptr.copy()), shape=matrix.shape)


def scale_both(matrix: Sparse, of_rows: Floats, of_columns: Floats) -> Sparse:
    """`diag(of_rows) @ matrix @ diag(of_columns)`."""
    scaled = scale_rows(matrix, of_rows)
    scaled.data *= of_columns[scaled.indices]
    return scaled


def filtered(matrix: Sparse, is_kept: Mask) -> Sparse:
    """The matrix with only some of its stored entries."""
    counts = np.zeros(matrix.shape[0] + 1, dtype=np.int64)
    filled = np.flatnonzero(np.diff(matrix.indptr))
    counts[filled + 1] = np.add.reduceat(is_kept, matrix.indptr[filled], dtype=matrix.indptr.dtype)
    return from_arrays(matrix.shape, matrix.data[is_kept], matrix.indices[is_kept], counts.cumsum())


def row_indices(matrix: Sparse) -> Ints:
    """The row of each stored entry."""
    return np.repeat(np.arange(matrix.shape[0], dtype=matrix.indices.dtype), np.diff(matrix.indptr))


def row_of(matrix: Sparse, row: int | np.integer[Any]) -> tuple[Ints, Floats]:
    """The columns and the entries of one row."""
    own = slice(*matrix.indptr[row : row + 2])
    return matrix.indices[own], matrix.data[own]

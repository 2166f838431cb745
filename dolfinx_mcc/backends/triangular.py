"""A compiled solve with sparse triangular factors, for many right-hand sides at once."""

import numba
import numpy as np

from dolfinx_mcc.backends import rows
from dolfinx_mcc.model import Floats, Ints


@numba.njit(cache=True, fastmath={"contract"})
def substitute(
    starts: Ints, columns: Ints, entries: Floats, pivots: Floats, block: Floats, backward: bool
) -> None:
    """Solve in place with a strictly triangular CSR matrix plus a diagonal.

    A row of the block holds one unknown of all systems, so the inner loop is a vector operation
    and each matrix entry is read once per block.
    """
    size, width = block.shape
    for step in range(size):
        row = size - 1 - step if backward else step
        target = block[row]
        entry, end = starts[row], starts[row + 1]
        while entry + 4 <= end:
            a, b, c, d = entries[entry], entries[entry + 1], entries[entry + 2], entries[entry + 3]
            p, q = block[columns[entry]], block[columns[entry + 1]]
            r, s = block[columns[entry + 2]], block[columns[entry + 3]]
            for j in range(width):
                target[j] -= a * p[j] + b * q[j] + c * r[j] + d * s[j]
            entry += 4
        for rest in range(entry, end):
            a, p = entries[rest], block[columns[rest]]
            for j in range(width):
                target[j] -= a * p[j]
        inverse = 1 / pivots[row]
        for j in range(width):
            # Values that decay into subnormal numbers would slow every later operation.
            target[j] = target[j] * inverse if abs(target[j]) > 1e-200 else 0.0


@numba.njit(cache=True, fastmath={"contract"})
def substitute_rows(
    starts: Ints, columns: Ints, entries: Floats, pivots: Floats, block: Floats, backward: bool
) -> None:
    """The same for a block that is exactly `rows.WIDTH` wide."""
    size = len(block)
    for step in range(size):
        row = size - 1 - step if backward else step
        total = rows.load(block, row)
        for entry in range(np.uint64(starts[row]), np.uint64(starts[row + 1])):
            total = rows.plus(total, -entries[entry], rows.load(block, columns[entry]))
        rows.store(block, row, rows.plus(rows.zero(block), 1 / pivots[row], total))

"""Direct solves with a block-triangular matrix, as that of the steps of a time scheme.

Factorised as a whole, such a matrix fills in like that of a mesh with one more dimension. Equal
blocks, such as those of load cases, share their factors.
"""

import hashlib
from itertools import pairwise

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from dolfinx_mcc.backends.lu import LU, factorise
from dolfinx_mcc.model import Floats, Ints, Sparse
from dolfinx_mcc.model.arrays import entries_of
from dolfinx_mcc.settings import settings


def factorise_by_blocks(matrix: Sparse, is_3d: bool, scales: Floats) -> LU:
    """One block after another where that pays, and otherwise the whole."""
    size = matrix.shape[0]
    if size >= settings().chain_from and settings().uses("block-triangular solves"):
        count, labels = connected_components(matrix, connection="strong")
        if 1 < count <= size / settings().chain_block_from:
            rows, columns, _ = entries_of(matrix)
            # SciPy numbers each block after those that it depends on, but does not promise that.
            distances = labels[rows] - labels[columns]
            if distances.min() >= 0 and (count > 2 or not distances.any()):
                return Chain(matrix, labels, is_3d, scales)
    return factorise(matrix, is_3d, scales)


class Chain:
    """The factors of each diagonal block. No row depends on a block with a higher label."""

    def __init__(self, matrix: Sparse, labels: Ints, is_3d: bool, scales: Floats) -> None:
        self._order = np.argsort(labels, kind="stable")
        ordered = sp.csr_array(matrix[self._order][:, self._order])
        ends = np.cumsum(np.append(0, np.bincount(labels)))
        self._links, known = [], dict[bytes, LU]()
        for start, end in pairwise(ends):
            rows = ordered[start:end]
            earlier = np.unique(rows.indices[rows.indices < start])
            block = sp.csr_array(rows[:, start:end]).sorted_indices()
            if (key := _digest(block)) not in known:
                known[key] = factorise(block, is_3d, scales[self._order[start:end]])
            own = known[key]
            self._links.append((slice(start, end), own, earlier, rows[:, earlier]))
        self.num_entries = sum(own.num_entries + ties.nnz for _, own, _, ties in self._links)

    def solve(self, rhs: Floats, *, transposed: bool) -> Floats:
        """Solve for a vector, or for the columns of a block."""
        work = np.array(rhs[self._order], dtype=float)
        for block, own, earlier, ties in self._links[:: -1 if transposed else 1]:
            if transposed:
                work[block] = own.solve(work[block], transposed=True)
                work[earlier] -= ties.T @ work[block]
            else:
                work[block] = own.solve(work[block] - ties @ work[earlier], transposed=False)
        solution = np.empty_like(work)
        solution[self._order] = work
        return solution


def _digest(block: Sparse) -> bytes:
    digest = hashlib.blake2b(block.indptr.data)
    digest.update(block.indices.data)
    digest.update(block.data.data)
    return digest.digest()

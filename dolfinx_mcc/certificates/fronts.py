"""The scales and the order in which the checker should eliminate a symmetric matrix."""

import numpy as np
import scipy.sparse as sp

from dolfinx_mcc.backends.options import without_users_options
from dolfinx_mcc.model import Floats, Ints, Sparse
from dolfinx_mcc.model.arrays import maxima_by, power_of_two, row_indices, row_maxima, scale_both

# The most pivots that a front starts with.
_PIVOTS = 40
_SCALING_SWEEPS = 6


def equilibrating(upper: Sparse) -> Floats:
    """Powers of two that give each row about unit size, by Ruiz's method. Few pivots then wait."""
    scales = np.ones(upper.shape[0])
    for _ in range(_SCALING_SWEEPS):
        scaled = scale_both(upper, scales, scales)
        sizes = np.maximum(
            row_maxima(scaled), maxima_by(scaled.indices, abs(scaled.data), len(scales))
        )
        scales /= power_of_two(np.sqrt(sizes))
    return scales


def pivots_by_front(upper: Sparse) -> tuple[Ints, Ints]:
    """The variables in their order of elimination, and the front of each place in that."""
    from dolfinx_mcc.certificates.front_kernel import amalgamated

    ends, ones = np.array([row_indices(upper), upper.indices]), np.ones(upper.nnz)
    order = _nested_dissection(sp.csr_array((ones, tuple(ends)), upper.shape))
    first, last = np.sort(np.argsort(order)[ends], axis=0)
    below = sp.csr_array((ones, (last, first)), upper.shape)
    tops = amalgamated(below.indptr.astype(np.int64), below.indices.astype(np.int64), _PIVOTS)
    return order, np.unique(tops, return_inverse=True)[1]


def _nested_dissection(upper: Sparse) -> Ints:
    """PETSc's order of pivots, by METIS if it has that. Dense rows come last."""
    from petsc4py import PETSc

    pattern = sp.csr_array(upper + upper.T + sp.eye_array(upper.shape[0]))
    is_dense = np.diff(pattern.indptr) > 16 + 10 * np.sqrt(upper.shape[0])
    if not len(kept := np.flatnonzero(~is_dense)):
        return np.arange(upper.shape[0])
    pattern = pattern[kept][:, kept].sorted_indices()
    indices = (a.astype(PETSc.IntType) for a in (pattern.indptr, pattern.indices))
    with without_users_options():
        graph = PETSc.Mat().createAIJ(
            pattern.shape, csr=(*indices, pattern.data), comm=PETSc.COMM_SELF
        )
    orders = graph.getOrdering("metisnd" if PETSc.Sys.hasExternalPackage("metis") else "nd")
    order = np.append(kept[orders[0].array], np.flatnonzero(is_dense))
    for held in (graph, *orders):
        held.destroy()
    return order

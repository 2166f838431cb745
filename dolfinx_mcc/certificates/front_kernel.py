"""The fronts of a multifrontal elimination."""

import numpy as np

from dolfinx_mcc.backends.jit import kernel
from dolfinx_mcc.model import Ints


@kernel()
def amalgamated(starts: Ints, earlier: Ints, most: int) -> Ints:
    """Cut the elimination tree into connected groups of limited size. Return each node's top.

    The pattern is the lower triangle by rows, from which Liu's algorithm finds the tree.
    """
    size = len(starts) - 1
    parent, ancestor = np.full(size, -1), np.full(size, -1)
    for row in range(size):
        for node in earlier[starts[row] : starts[row + 1]]:
            while node != -1 and node < row:
                above, ancestor[node] = ancestor[node], row
                if above == -1:
                    parent[node] = row
                node = above
    members, tops = np.ones(size, dtype=np.int64), np.arange(size)
    for node in range(size):
        if parent[node] != -1 and members[node] + members[parent[node]] <= most:
            members[parent[node]] += members[node]
            tops[node] = parent[node]
    for node in range(size - 1, -1, -1):
        tops[node] = tops[tops[node]]
    return tops

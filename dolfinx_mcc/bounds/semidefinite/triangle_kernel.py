"""The compiled search for violated triangle inequalities."""

from random import random
from random import seed as start

import numpy as np

from dolfinx_mcc.backends.jit import kernel
from dolfinx_mcc.model import Floats, Ints


@kernel(fastmath=True)
def worst_triangles(
    graph: tuple[Ints, Ints], vectors: Floats, is_open: np.ndarray, reach: int, seed: int
) -> tuple[Ints, Floats]:
    """For each open row, the most violated triangles with it and two of its nearest open rows.

    Args:
        graph: Where each row's neighbours start, and those neighbours.
        vectors: The vector of each row. Row 0 is the constant, and is near to all.
        is_open: The rows that are not all but constant.
        reach: How many rows count as near.
        seed: Varies which of them do.

    Returns:
        Signed rows, and by how much each triangle is violated. For each row there is one with the
        constant, and one without for each of three distances.
    """
    start(seed)
    starts, neighbours = graph
    size = len(vectors)
    found, violations = np.zeros((size, 4, 3), np.int64), np.zeros((size, 4))
    seen, queue, near = np.full(size, -1), np.empty(size, np.int64), np.zeros(reach + 1, np.int64)
    for apex in np.flatnonzero(is_open):
        queue[0], seen[apex], head, tail, count = apex, apex, 0, 1, 1
        while head < tail and count <= reach and head < 16 * reach:
            row, head = queue[head], head + 1
            # Further out, a sample of the rows stands for all.
            if row != apex and is_open[row] and random() * count < reach / 4:
                near[count], count = row, count + 1
            for other in neighbours[starts[row] : starts[row + 1]]:
                if seen[other] != apex:
                    queue[tail], seen[other], tail = other, apex, tail + 1
        local = vectors[near[:count]]
        gram, to_apex = local @ local.T, local @ vectors[apex]
        for a in range(1, count):
            for b in range(a):
                # Of the four choices of signs, two have equal signs for a and b, and two opposite.
                alike = abs(to_apex[a] + to_apex[b]) - gram[a, b] - 1
                unlike = abs(to_apex[a] - to_apex[b]) + gram[a, b] - 1
                slot = 0 if b == 0 else 1 if a <= 12 else 2 if a <= reach // 3 else 3
                if max(alike, unlike) > violations[apex, slot]:
                    sign = 1 if alike > unlike else -1
                    lead = -1 if to_apex[b] + sign * to_apex[a] > 0 else 1
                    violations[apex, slot] = max(alike, unlike)
                    found[apex, slot] = near[b], sign * near[a], lead * apex
    return found.reshape(-1, 3), violations.reshape(-1)

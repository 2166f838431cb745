"""Compiled flows from single cells to sinks, in a graph with capacities in both directions."""

import numpy as np

from dolfinx_mcc.backends.jit import kernel
from dolfinx_mcc.model import Floats, Ints


@kernel()
def chain_flows(sinks: Floats, forward: Floats, backward: Floats) -> Floats:
    """The maximum flow from each cell of a chain. `forward[i]` leads from `i` to `i + 1`."""
    flows = sinks.copy()
    left = right = 0.0
    for i in range(1, len(sinks)):
        left = min(backward[i - 1], sinks[i - 1] + left)
        flows[i] += left
        j = len(sinks) - 1 - i
        right = min(forward[j], sinks[j + 1] + right)
        flows[j] += right
    return flows


@kernel()
def graph_flows(
    graph: tuple[Ints, Ints, Ints], capacity: Floats, sinks: Floats, wanted: Floats, reach: int
) -> Floats:
    """The value of some flow from each cell, sought near it until the wanted value is reached.

    Args:
        graph: Where each cell's arcs start, the cell that each arc leads to, and its reverse arc.
        capacity: The capacity of each arc.
        sinks: How much each cell can absorb.
        wanted: For each cell.
        reach: The most cells in one search tree.
    """
    starts, targets, reverse = graph
    size = len(sinks)
    flows, residual, room = np.zeros(size), capacity.copy(), sinks.copy()
    order, arc_into = np.empty(size, np.int64), np.empty(size, np.int64)
    seen, touched_by, touched = np.full(size, -1), np.full(size, -1), np.empty(size, np.int64)
    takes, gets, search = np.empty(size), np.empty(size), 0
    for source in range(size):
        num_touched = 0
        for _ in range(16):
            missing = wanted[source] - flows[source]
            if missing <= 0:
                break
            # Grow a tree over the arcs that have room, until it could absorb what is missing.
            search += 1
            order[0], seen[source], count, head, total = source, search, 1, 0, 0.0
            while head < count and count < reach and total < 4 * missing:
                cell = order[head]
                head, total = head + 1, total + min(room[cell], missing)
                for arc in range(starts[cell], starts[cell + 1]):
                    other = targets[arc]
                    if (
                        room[cell] < missing
                        and residual[arc] > missing / 64
                        and seen[other] != search
                    ):
                        order[count], seen[other], arc_into[other] = other, search, arc
                        count += 1
            for cell in order[:count]:
                takes[cell] = min(room[cell], missing)
                if touched_by[cell] != source:
                    touched_by[cell], touched[num_touched] = source, cell
                    num_touched += 1
            for cell in order[count - 1 : 0 : -1]:
                takes[cell] = min(takes[cell], residual[arc_into[cell]])
                takes[targets[reverse[arc_into[cell]]]] += takes[cell]
            gets[source], absorbed = min(takes[source], missing), 0.0
            for cell in order[:count]:
                if cell != source:
                    arc = arc_into[cell]
                    parent = targets[reverse[arc]]
                    gets[cell] = min(takes[cell], gets[parent])
                    gets[parent] -= gets[cell]
                    residual[arc] -= gets[cell]
                    residual[reverse[arc]] += gets[cell]
                kept = min(room[cell], gets[cell])
                room[cell], gets[cell], absorbed = (
                    room[cell] - kept,
                    gets[cell] - kept,
                    absorbed + kept,
                )
            flows[source] += absorbed
            if absorbed < missing / 50:
                break
        for cell in touched[:num_touched]:
            room[cell] = sinks[cell]
            residual[starts[cell] : starts[cell + 1]] = capacity[starts[cell] : starts[cell + 1]]
    return flows

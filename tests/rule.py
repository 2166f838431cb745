"""The rule of a smallest feature, from DOLFINx's own topology and by brute force, on one rank."""

from itertools import combinations

import numpy as np
from dolfinx import mesh


def keep_the_rule(domain, size, designs, is_free=True):
    """For rows with a value on each local cell."""
    designs = np.atleast_2d(designs)
    return ~(uncovered(domain, size, designs) & is_free).any(axis=1) & (
        hinges(domain, designs) == 0
    )


def uncovered(domain, size, designs):
    dim = domain.topology.dim
    places = mesh.compute_midpoints(domain, dim, np.arange(designs.shape[1], dtype=np.int32))
    near = np.linalg.norm(places[:, None] - places, axis=2) <= size / 2 * (1 + 1e-10)
    is_even = np.array([np.ptp(designs[:, disc], axis=1) == 0 for disc in near])
    return is_even.T @ (1.0 * near) == 0


def hinges(domain, designs):
    """The number of vertices and edges at which each design has one."""
    topology, dim, count = domain.topology, domain.topology.dim, np.zeros(len(designs), int)
    for ends in [(dim, dim - 1), *((k, dim) for k in range(dim - 1))]:
        topology.create_connectivity(*ends)
    facets = topology.connectivity(dim, dim - 1)
    for around in (topology.connectivity(k, dim) for k in range(dim - 1)):
        for cells in map(around.links, range(around.num_nodes)):
            pairs = list(combinations(range(len(cells)), 2))
            sides = [
                (a, b)
                for a, b in pairs
                if set(facets.links(cells[a])) & set(facets.links(cells[b]))
            ]
            values = designs[:, cells].T
            pieces, before = np.arange(len(cells))[:, None] + 0 * values.astype(int), None
            while not np.array_equal(pieces, before):
                before = pieces.copy()
                for a, b in sides:
                    joined = values[a] == values[b]
                    pieces[a, joined] = pieces[b, joined] = np.minimum(pieces[a], pieces[b])[joined]
            count += np.any(
                [(values[a] == values[b]) & (pieces[a] != pieces[b]) for a, b in pairs], axis=0
            )
    return count

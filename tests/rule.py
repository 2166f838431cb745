"""The rule of a smallest feature, from DOLFINx's own topology and by brute force, on one rank."""

from itertools import combinations, product

import numpy as np
from dolfinx import mesh


def keep_the_rule(domain, size, designs, is_free=True):
    """For rows with a value on each local cell."""
    designs, faults = np.atleast_2d(designs), False
    widths = size if isinstance(size, dict) else dict.fromkeys(np.unique(designs), size)
    for level, width in widths.items():
        faults |= (uncovered(domain, width, designs == level) & is_free).any(axis=1)
        faults |= has_necks(domain, width, designs == level, is_free)
    return ~faults & (hinges(domain, designs) == 0)


def pixels(domain):
    """The sides of a grid's cells, and their indices. None for any other mesh."""
    dim = domain.topology.dim
    corners = domain.geometry.x[domain.geometry.dofmaps[0]][:, :, :dim]
    sides, first = np.ptp(corners, axis=1), corners.min(axis=1)
    steps = (corners - first[:, None]) / sides[0]
    is_grid = corners.shape[1] == 2**dim and dim == domain.geometry.dim
    if is_grid and np.allclose(sides, sides[0]) and np.allclose(steps, steps.round()):
        return sides[0], ((first - first.min(axis=0)) / sides[0]).round().astype(int)
    return None


def discs(domain, size, count):
    if not (grid := pixels(domain)):
        places = mesh.compute_midpoints(
            domain, domain.topology.dim, np.arange(count, dtype=np.int32)
        )
        return np.linalg.norm(places[:, None] - places, axis=2) <= size / 2 * (1 + 1e-10)
    across = np.maximum(np.ceil(size / grid[0] - 1e-6), 1)
    reach = (across % 2 == 0) / 2 + across // 10
    offsets = np.array([*product(*(np.arange(-each, each + 1) for each in reach))])
    centres = np.unique((grid[1][:, None] + offsets).reshape(-1, len(across)), axis=0)
    return np.linalg.norm((centres[:, None] - grid[1]) / across, axis=2) < 0.5


def uncovered(domain, size, has_level):
    near = 1.0 * discs(domain, size, has_level.shape[1])
    return has_level & ((~has_level @ near.T == 0) @ near == 0)


def has_necks(domain, size, has_level, is_free):
    """For the brush of 3×3 cells. The next one with corners is wider than any mesh here."""
    found, grid = np.zeros(len(has_level), bool), pixels(domain)
    if grid and np.ceil(size / grid[0] - 1e-6).tolist() == [3, 3]:
        cell, is_free = (
            {tuple(at): n for n, at in enumerate(grid[1])},
            is_free | found[:1].repeat(len(grid[1])),
        )
        for at, way in product(grid[1], np.eye(2, dtype=int)):
            block = [
                cell.get(tuple(at + k * way + side * way[::-1]))
                for side in (0, -1, 1)
                for k in (0, 1)
            ]
            if None not in block and is_free[block[:2]].all():
                joined, left, right = has_level[:, block].reshape(-1, 3, 2).all(axis=2).T
                found |= joined & ~left & ~right
    return found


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

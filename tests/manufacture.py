"""The rules of manufacture by brute force, for rows with a value on each cell. On one rank."""

import numpy as np
from dolfinx import geometry, mesh

import dolfinx_mcc as mcc


def middles(domain):
    dim = domain.topology.dim
    cells = np.arange(domain.topology.index_map(dim).size_local, dtype=np.int32)
    return mesh.compute_midpoints(domain, dim, cells)


def in_space(vector):
    return np.pad(np.array(vector, float), (0, 3 - len(vector)))


def unit(vector):
    return in_space(vector) / np.linalg.norm(vector)


def ties(domain, rule):
    """Whether a symmetry takes each cell's midpoint to each other's."""
    points = middles(domain)
    if isinstance(rule, mcc.Extrusion):
        return np.abs(np.cross(points[:, None] - points, unit(rule.direction))).max(axis=2) < 1e-9
    if isinstance(rule, mcc.Mirror):
        normal = unit(rule.normal)
        moved = points - 2 * np.outer((points - in_space(rule.point)) @ normal, normal)
    else:
        axis, arms, angle = unit(rule.axis), points - in_space(rule.centre), 2 * np.pi / rule.count
        across = np.cross(axis, arms)
        moved = points + np.sin(angle) * across + (1 - np.cos(angle)) * np.cross(axis, across)
    return np.abs(moved[:, None] - points).max(axis=2) < 1e-9


def behind(domain, direction):
    """The cell that small steps back from each midpoint come to next, or else the cell itself."""
    tree, found = geometry.bb_tree(domain, domain.topology.dim), []
    for cell, point in enumerate(middles(domain)):

        def cells_at(distance, point=point):
            place = (point - distance * unit(direction))[None]
            near = geometry.compute_collisions_points(tree, place)
            return list(geometry.compute_colliding_cells(domain, near, place).links(0))

        inside, outside = 0.0, 10.0
        for _ in range(25):
            half = (inside + outside) / 2
            inside, outside = (half, outside) if cell in cells_at(half) else (inside, half)
        found.append([*cells_at(1.001 * outside), cell][0])
    return found


def is_printable(domain, direction, is_solid):
    corners, points = domain.geometry.dofmaps[0], middles(domain)
    heights, ways = domain.geometry.x @ unit(direction), points[:, None] - points
    touches = (corners[:, None, :, None] == corners[None, :, None]).any(axis=(2, 3))
    rises, spans = ways @ unit(direction), np.linalg.norm(np.cross(ways, unit(direction)), axis=2)
    bears = touches & (rises > 1e-9) & (spans <= rises + 1e-9)
    is_on_plate = heights[corners].min(axis=1) < heights.min() + 1e-9
    return np.all(~is_solid | is_on_plate | (1.0 * is_solid @ bears.T > 0), axis=1)


def keep(domain, rules, designs, void=0):
    designs = np.atleast_2d(designs)
    kept = np.ones(len(designs), bool)
    for rule in rules:
        if isinstance(rule, mcc.Casting):
            kept &= np.all(designs <= designs[:, behind(domain, rule.direction)], axis=1)
        elif isinstance(rule, mcc.Overhang):
            kept &= is_printable(domain, rule.direction, designs > void)
        else:
            first, second = np.nonzero(ties(domain, rule))
            kept &= np.all(designs[:, first] == designs[:, second], axis=1)
    return kept

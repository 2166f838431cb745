"""Which pixel of a picture, or which of some points, gives each cell its value.

Data in other units, about another origin or transposed would give a wrong design without a sign.
So data that does not fit the mesh is refused.
"""

import numpy as np
from numpy.typing import ArrayLike
from scipy.spatial import KDTree

from dolfinx_mcc.fem import arguments
from dolfinx_mcc.fem.numbering.cells import Cells
from dolfinx_mcc.fem.numbering.lattice import ASKEW
from dolfinx_mcc.model import Floats, Ints, Mask
from dolfinx_mcc.model.features import point

# So much of the data must lie on the mesh, which may be an eighth of a symmetric body.
_LEAST_SHARE = 0.1
# A picture's side may be off by half a pixel, and by this fraction.
_STRETCH = 0.02


def pixels(cells: Cells, domain: Cells, grid: tuple[int, ...], box: ArrayLike | None) -> Ints:
    """The place of each cell's pixel in the flattened picture, or −1 outside. Collective.

    Args:
        cells: The control's cells.
        domain: The cells of the whole mesh.
        grid: The picture's shape.
        box: The picture's lowest and its highest corner. By default those of the cells.
    """
    dim, counts, whole = len(grid), np.array(grid[::-1]), _bounding_box(domain)
    ends = _bounding_box(cells) if box is None else np.array(box, dtype=float)
    if ends.size != 2 * dim or not np.all(
        np.isfinite(ends := ends.reshape(2, dim)) & (ends[0] < ends[1])
    ):
        raise ValueError(f"box must be the lowest and the highest corner, with {dim} numbers each.")
    sides = ends[1] - ends[0]
    # A midpoint between two pixels takes the same one however it was rounded.
    places = np.floor((cells.points[:, :dim] - ends[0]) / sides * counts + 1e-7).astype(int)
    is_inside = np.all((places >= 0) & (places < counts), axis=1)
    shares = (np.minimum(ends[1], whole[1]) - np.maximum(ends[0], whole[0])) / sides
    if not is_inside.any() or np.prod(shares[(counts > 1) & (whole[0] < whole[1])]) < _LEAST_SHARE:
        raise ValueError(
            f"The box {_span(ends)} misses the control's cells, or lies mostly beside the mesh, "
            f"which reaches {_span(whole)}. Check its units and its origin."
        )
    _check_proportions(counts, sides, np.ptp(cells.corners()[is_inside], axis=1)[:, :dim])
    places[:, 1:2] = counts[1:2] - 1 - places[:, 1:2]
    return np.where(is_inside, np.ravel_multi_index(tuple(places.T[::-1]), grid, mode="clip"), -1)


def nearest(cells: Cells, domain: Cells, given: ArrayLike, values: Floats, is_free: Mask) -> Ints:
    """The point that is nearest to each cell's midpoint. Collective.

    Args:
        cells: The control's cells.
        domain: The cells of the whole mesh.
        given: The points, as the user gave them.
        values: A row for each.
        is_free: The cells that the points must reach.
    """
    whole, dim = _bounding_box(domain), cells.mesh.geometry.dim
    points = arguments.numbers("points", np.array(given, dtype=float))
    points = points[:, None] if points.ndim == 1 and dim == 1 else points
    if points.shape not in ((len(values), dim), (len(values), 3)):
        raise ValueError(
            f"points has the shape {points.shape}. Give a row of {dim} coordinates for each of the "
            f"{len(values)} values."
        )
    points, first, label = np.unique(
        points[:, :dim], axis=0, return_index=True, return_inverse=True
    )
    if len(twice := np.flatnonzero(np.any(values != values[first[label]], axis=1))):
        raise ValueError(f"The point {point(points[label[twice[0]]])} has two different values.")

    tree, middles = KDTree(points), cells.points[:, :dim]
    size = np.ptp(cells.corners(), axis=1)[:, :dim].max(axis=0)
    gaps = np.diff(np.sort(points, axis=0), axis=0).max(axis=0, initial=0.0)
    reach = np.maximum(np.maximum(size, gaps), tree.query(points, [2])[0].max())
    ends = np.array([points.min(axis=0), points.max(axis=0)])
    # Points in one line or one plane stand for all others across it.
    is_reached = (gaps == 0) | ((ends[0] - reach <= middles) & (middles <= ends[1] + reach))
    is_on_mesh = np.all((whole[0] - size <= points) & (points <= whole[1] + size), axis=1)
    if not is_reached[is_free].all() or is_on_mesh.mean() < _LEAST_SHARE:
        raise ValueError(
            f"The points reach {_span(ends)}, and the mesh {_span(whole)}. They must cover all "
            "cells that are not fixed. Check their units and their origin."
        )
    # A midpoint between two points takes the same one however it was rounded.
    return first[tree.query(middles + 1e-7 * size.min() * ASKEW[:dim])[1]]


def _check_proportions(counts: Ints, sides: Floats, of_cells: Floats) -> None:
    """Pixels are square, or have the proportions that all cells share. A single one is any size."""
    shapes = [np.ones(len(counts))]
    if np.all(np.ptp(of_cells, axis=0) < _STRETCH * of_cells[0]):
        shapes.append(of_cells[0])
    several, doubt = counts > 1, 0.5 + _STRETCH * counts
    for shape in shapes:
        least, most = (
            (count * shape / sides)[several] for count in (counts - doubt, counts + doubt)
        )
        if least.max(initial=0.0) <= most.min(initial=np.inf):
            return
    raise ValueError(
        f"The picture has {' × '.join(map(str, counts))} pixels along the axes, and would be "
        f"stretched to {' × '.join(f'{side:.4g}' for side in sides)}. Its last axis is x: is it "
        "transposed? To stretch it on purpose, give its pixels' midpoints as points."
    )


def _bounding_box(cells: Cells) -> Floats:
    corners = cells.corners().reshape(-1, 3)[:, : cells.mesh.geometry.dim]
    return np.array([corners.min(axis=0), corners.max(axis=0)])


def _span(ends: Floats) -> str:
    return f"from {point(ends[0])} to {point(ends[1])}"

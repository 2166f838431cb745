"""Ways to label the cells of a mesh by part, and to find cells by place. All are collective."""

import numpy as np
from dolfinx import geometry
from dolfinx.mesh import MeshTags

from dolfinx_mcc.fem.numbering.cells import Cells
from dolfinx_mcc.fem.numbering.lattice import Lattice
from dolfinx_mcc.model import Floats, Ints
from dolfinx_mcc.model.features import point


def by_boxes(cells: Cells, shape: Ints) -> Ints:
    """Equal boxes, so many along each axis of the bounding box."""
    corners = cells.corners()[:, :, : len(shape)]
    origin, extent = corners.min(axis=(0, 1)), np.ptp(corners, axis=(0, 1))
    position = (corners - origin) / np.where(extent > 0, extent, 1) * shape
    box = np.floor(position.mean(axis=1)).astype(np.int64)
    inside = np.all(np.abs(position - box[:, None] - 0.5) <= 0.5 + 1e-7, axis=(1, 2))
    if not inside.all():
        raise ValueError(
            f"A partition into {' × '.join(map(str, shape))} boxes cuts {np.sum(~inside)} "
            "mesh cells. Choose an n that divides the mesh, or use Partition.automatic."
        )
    return np.ravel_multi_index(tuple(box.T), tuple(shape), order="F")


def by_parents(cells: Cells, parents: Cells) -> Ints:
    """The cell of a coarser mesh that holds each cell."""
    corners = cells.corners()
    middles = corners.mean(axis=1, keepdims=True)
    points = np.concatenate([middles, corners + 1e-3 * (middles - corners)], 1)
    owners = containing_cells(parents, points.reshape(-1, 3)).reshape(cells.size, -1)
    if np.any(owners < 0) or np.any(owners != owners[:, :1]):
        raise ValueError(
            "The coarse mesh cuts cells of the fine one, or does not cover them. "
            "Refine the coarse mesh to get the fine one, or use Partition.automatic."
        )
    return owners[:, 0]


def by_tags(cells: Cells, tags: MeshTags) -> Floats:
    """The tag of each cell, and infinity for a cell without one."""
    labels = np.full(len(cells.of_local), np.inf)
    labels[tags.indices] = tags.values
    return cells.gather_by_cell(labels)


def by_bisection(cells: Cells, count: int) -> Ints:
    """Labels for a given number of compact parts of nearly equal volume."""
    return cells.team.agree(_bisect(cells.points, cells.volumes, count))


def within(cells: Cells, labels: Ints, region: object) -> Floats:
    """The labels in a region that each rank gives by its own indices, and infinity elsewhere."""
    indices, is_inside = np.asarray(region), np.zeros(len(cells.of_cell), dtype=bool)
    if indices.ndim != 1 or (indices.size and indices.dtype.kind not in "iu"):
        raise TypeError("region must be an array of cell indices, such as cell_tags.find(1).")
    if np.any((indices < 0) | (indices >= len(is_inside))):
        raise ValueError(f"region has an index that is none of this rank's {len(is_inside)} cells.")
    is_inside[indices.astype(int)] = True
    is_inside = cells.gather_by_cell(is_inside)
    if not is_inside.any():
        raise ValueError("region has no cells. Check the tag that it was found by.")
    return np.where(is_inside, labels, np.inf)


def periodic(cells: Cells, lattice: Lattice) -> Cells:
    """The cells of a whole periodic cell, whose opposite sides must have the same facets."""
    middles, dim = cells.outer_facets()[0], cells.mesh.geometry.dim
    for shift in lattice.translations:
        pairs = lattice.matches(middles, shift)
        for sign, matched in zip((1, -1), pairs, strict=True):
            others = np.delete(middles, matched, axis=0)
            strays = others[containing_cells(cells, others + sign * shift) >= 0]
            if len(strays) or not len(matched):
                where = f"The facet at {point(strays[0, :dim])} has" if len(strays) else "They have"
                raise ValueError(
                    f"periodic has the translation {point(shift[:dim])}, which must move facets of "
                    f"the boundary onto others. {where} no image. Check its length, and mesh both "
                    "sides alike, as with Gmsh's setPeriodic."
                )
    return cells.repeated(lattice)


def containing_cells(cells: Cells, points: Floats) -> Ints:
    """The number of the cell that holds each point, or −1."""
    mesh = cells.mesh
    size = np.ptp(cells.points, axis=0).max() + np.ptp(cells.corners()[0], axis=0).max()
    tree = geometry.bb_tree(mesh, mesh.topology.dim, padding=1e-10 * size)
    candidates = geometry.compute_collisions_points(tree, points)
    point = np.repeat(np.arange(len(points)), np.diff(candidates.offsets))
    # DOLFINx's own collision test has an absolute tolerance, which is too wide for small domains.
    distances = geometry.squared_distance(mesh, mesh.topology.dim, candidates.array, points[point])
    hit = distances <= (1e-10 * size) ** 2
    found = np.full(len(points), -1)
    np.maximum.at(found, point[hit], cells.of_cell[candidates.array[hit], 0])
    return np.max(cells.team.gather(found), axis=0)


def _bisect(points: Floats, volumes: Floats, count: int) -> Ints:
    """Split the cells across their longest axis, in proportion to the parts on each side."""
    points = np.round((points - points.min(axis=0)) / (np.ptp(points, axis=0).max() or 1), 9)
    labels = np.empty(len(points), dtype=np.int64)
    pending = [(np.arange(len(points)), 0, count)]
    while pending:
        members, first, parts = pending.pop()
        if parts == 1:
            labels[members] = first
            continue
        axis = np.argmax(np.ptp(points[members], axis=0).round(8))
        members = members[np.argsort(points[members, axis], kind="stable")]
        filled, left = np.cumsum(volumes[members]), parts // 2
        cut = np.argmin(np.abs(filled / filled[-1] - left / parts).round(9)) + 1
        cut = np.clip(cut, left, len(members) - (parts - left))
        pending += [(members[:cut], first, left), (members[cut:], first + left, parts - left)]
    return labels

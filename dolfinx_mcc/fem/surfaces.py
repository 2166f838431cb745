"""The closed surface of some cells, through PyVista."""

from pathlib import Path

import numpy as np

from dolfinx_mcc._environment import library
from dolfinx_mcc.model import Floats, Ints
from dolfinx_mcc.model.features import point

# By the number of vertices: VTK's type of cell, and its order of DOLFINx's vertices.
_VTK = {
    4: (10, [0, 1, 2, 3]),
    5: (14, [0, 1, 3, 2, 4]),
    6: (13, [0, 1, 2, 3, 4, 5]),
    8: (12, [0, 1, 3, 2, 4, 5, 7, 6]),
}


def extruded(corners: Floats, vertices: Ints, height: float) -> tuple[Floats, Ints]:
    """Flat cells as prisms or hexahedra."""
    return np.hstack([corners, corners + np.array([0, 0, height])]), np.hstack(
        [2 * vertices, 2 * vertices + 1]
    )


def check_precision(corners: Floats) -> None:
    """Raise if single precision would move a vertex by a thousandth of its cell."""
    errors = np.abs(corners.astype(np.float32) - corners).max(axis=1)
    if np.any(errors > 1e-3 * np.ptp(corners, axis=1)):
        raise ValueError(
            "The mesh is too far from its origin for the single precision of an STL file. Give a "
            f"point near it, such as origin={point(corners.min(axis=(0, 1)))}."
        )


def write(corners: Floats, vertices: Ints, path: Path) -> int:
    """Write the triangles around cells in 3D. Return how many edges do not join just two."""
    pyvista, (kind, order) = library("pyvista"), _VTK[vertices.shape[1]]
    _, some, own = np.unique(vertices, return_index=True, return_inverse=True)
    grid = pyvista.UnstructuredGrid({kind: own[:, order]}, corners.reshape(-1, 3)[some])
    grid.cell_data["centre"] = corners.mean(axis=1)
    surface = grid.extract_surface(algorithm="dataset_surface").triangulate()
    faces, points = surface.regular_faces.copy(), surface.points
    # DOLFINx's cells come in both orientations.
    a, b, c = points[faces.T]
    is_inward = np.sum(np.cross(b - a, c - a) * (a - surface.cell_data["centre"]), axis=1) < 0
    faces[is_inward] = faces[is_inward, ::-1]
    pyvista.PolyData.from_regular_faces(points, faces).save(path, recompute_normals=False)
    edges = np.sort([faces, np.roll(faces, 1, axis=1)], axis=0).reshape(2, -1)
    return int(np.count_nonzero(np.unique(edges, axis=1, return_counts=True)[1] != 2))

"""The cells' maps, and what follows from their Jacobians."""

import basix
import numpy as np
from dolfinx.mesh import Mesh

from dolfinx_mcc.fem.numbering.cells import Cells
from dolfinx_mcc.model import Floats
from dolfinx_mcc.model.rounding import EXPRESSION


def is_affine(mesh: Mesh) -> bool:
    """Whether this rank's cells are affine images of the reference cell, up to rounding."""
    cmap, corners = mesh.geometry.cmaps[0], basix.geometry(mesh.basix_cell())
    variant = basix.LagrangeVariant(cmap.variant)
    places = basix.create_element(basix.ElementFamily.P, mesh.basix_cell(), cmap.degree, variant)
    nodes = mesh.geometry.x[mesh.geometry.dofmaps[0]]
    edges = nodes - nodes[:, :1]
    errors = places.points @ edges[:, np.flatnonzero(corners.sum(axis=1) == 1)] - edges
    return bool(np.all(np.abs(errors) <= EXPRESSION * np.abs(nodes).max(initial=0.0)))


def remoteness(cells: Cells) -> float:
    """The largest coordinate of a cell over its shortest edge. Gradients lose that factor."""
    corners = cells.local_corners
    edges = np.diff(corners[:, basix.topology(cells.mesh.basix_cell())[1]], axis=2)
    ratios = np.abs(corners).max(axis=(1, 2)) / np.linalg.norm(edges, axis=3).min(axis=(1, 2))
    return float(ratios.max(initial=1.0))


def from_jacobian(jacobian: Floats, side: Floats | None) -> dict[str, Floats]:
    """Quantities with their own axes first, for a facet with some reference normal, or a cell."""
    stacked = np.moveaxis(jacobian, (0, 1), (-2, -1))
    inverse, determinant = (
        np.moveaxis(np.linalg.inv(stacked), (-2, -1), (0, 1)),
        np.linalg.det(stacked),
    )
    across = inverse[0] if side is None else np.tensordot(side, inverse, 1)
    length = np.linalg.norm(across, axis=0)
    return {
        "inverse": inverse,
        "piola": jacobian / determinant,
        "reciprocal": 1 / determinant,
        "normal": across / length,
        "density": np.abs(determinant) * (1.0 if side is None else length),
    }

"""Places on a mesh."""

from collections.abc import Sequence

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh

from benchmarks.designs import Fields

type Point = tuple[float, float]


def cells(columns: int, rows: int, width: float, comm: MPI.Comm) -> Fields:
    """Squares of one width, from the origin on."""
    corner = width * columns, width * rows
    kind = mesh.CellType.quadrilateral
    return Fields(mesh.create_rectangle(comm, [(0, 0), corner], (columns, rows), kind))


def indicator(f: Fields, centre: Point, size: Point) -> fem.Function:
    """One on the cells whose midpoints lie in a rectangle."""
    function = f.w.copy()
    function.interpolate(lambda x: 1.0 * np.all(2 * np.abs(x[:2].T - centre) < size, axis=1))
    return function


def vertex(f: Fields, point: Point) -> np.ndarray:
    """The one at a point, on the ranks that have it."""
    return mesh.locate_entities(f.mesh, 0, lambda x: np.isclose(x[:2].T, point).all(axis=1))


def ports(f: Fields, points: Sequence[Point]) -> list[ufl.Measure]:
    """A measure for each of some vertices."""
    found = [vertex(f, point) for point in points]
    labels = np.repeat(np.arange(len(points), dtype=np.int32), list(map(len, found)))
    order = np.argsort(vertices := np.concatenate(found))
    tags = mesh.meshtags(f.mesh, 0, vertices[order], labels[order])
    return [ufl.Measure("dP", f.mesh, subdomain_data=tags)(k) for k in range(len(points))]

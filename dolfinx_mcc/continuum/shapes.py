"""Polynomials on a reference cell or facet: quadrature, projection, and Bernstein's basis.

That basis is nonnegative and sums to one, and all its functions have the same integral. So a
concave function of some polynomials has at least the mean that it has over their coefficients.
"""

from dataclasses import dataclass
from functools import cache, reduce
from itertools import permutations, product
from math import factorial, prod
from typing import Any

import basix
import numpy as np
from basix import CellType

from dolfinx_mcc.model import Floats

# Each shape is a product of simplices of these dimensions.
SIMPLICES = {
    CellType.point: (),
    CellType.interval: (1,),
    CellType.triangle: (2,),
    CellType.quadrilateral: (1, 1),
    CellType.tetrahedron: (3,),
    CellType.hexahedron: (1, 1, 1),
}


@dataclass(frozen=True)
class Shape:
    """A reference cell or facet. On a square or a cube, a degree holds for each axis."""

    cell: CellType

    @property
    def dim(self) -> int:
        """The number of coordinates."""
        return sum(SIMPLICES[self.cell])

    @property
    def volume(self) -> float:
        """Its own measure."""
        return 1 / prod(map(factorial, SIMPLICES[self.cell]))

    def rule(self, degree: int) -> tuple[Floats, Floats]:
        """Points inside, and positive weights that sum to one."""
        if not self.dim:
            return np.zeros((1, 0)), np.ones(1)
        is_simplex = max(SIMPLICES[self.cell]) > 1 and degree <= 15
        kind = basix.QuadratureType["xiao_gimbutas" if is_simplex else "gauss_jacobi"]
        points, weights = basix.make_quadrature(self.cell, max(degree, 1), kind)
        return points, weights / weights.sum()

    def orthonormal(self, degree: int, points: Floats) -> Floats:
        """Polynomials whose squares have a mean of one, in rows."""
        if not self.dim:
            return np.ones((1, len(points)))
        kind, points = basix.PolynomialType.legendre, np.ascontiguousarray(points)
        return basix.tabulate_polynomials(kind, self.cell, degree, points) * self.volume**0.5

    def nodes(self, degree: int) -> Floats:
        """Points whose values determine a polynomial well."""
        if not (degree and self.dim):
            return self.rule(1)[0]
        kind, method = basix.LatticeType.gll, basix.LatticeSimplexMethod.isaac
        return basix.create_lattice(self.cell, degree, kind, True, method)

    def bernstein(self, degree: int, points: Floats) -> Floats:
        """Bernstein's basis, in rows."""
        found, start = np.ones((1, len(points))), 0
        for dim in SIMPLICES[self.cell]:
            own, start = points[:, start : start + dim].T, start + dim
            barycentric, powers = np.vstack([1 - own.sum(axis=0), own]), _powers(dim, degree)
            basis = _counts(powers)[:, None] * np.prod(barycentric ** powers[:, :, None], axis=1)
            found = (found[:, None] * basis).reshape(-1, len(points))
        return found


@cache
def conversion(shape: Shape, degree: int) -> tuple[Floats, Floats]:
    """Matrices that multiply rows: values at the nodes into coefficients, and back."""
    basis = shape.bernstein(degree, shape.nodes(degree))
    return np.linalg.inv(basis), basis


@cache
def subdivision(shape: Shape, degree: int) -> Floats:
    """Multiplies rows of coefficients into those on each of `2^dim` equal parts, side by side."""
    factors: list[list[Any]] = [
        [_on_part(part, degree) for part in _parts(dim)] for dim in SIMPLICES[shape.cell]
    ]
    return np.hstack([reduce(np.kron, [np.ones((1, 1)), *each]) for each in product(*factors)])


def _powers(dim: int, degree: int) -> np.ndarray:
    """The exponents of the barycentric coordinates in each function."""
    some = [each for each in product(range(degree + 1), repeat=dim) if sum(each) <= degree]
    return np.array([(degree - sum(each), *each) for each in some])


def _counts(powers: np.ndarray) -> Floats:
    return np.array([factorial(sum(row)) / prod(map(factorial, row)) for row in powers])


def _parts(dim: int) -> list[Floats]:
    """Freudenthal's parts of a simplex, by the barycentric coordinates of their vertices."""
    found = []
    for corner, order in product(product((0, 1), repeat=dim), permutations(range(dim))):
        path = (corner + np.cumsum([np.zeros(dim), *np.eye(dim)[list(order)]], axis=0)) / 2
        vertices = -np.diff(path, axis=1, prepend=1, append=0)
        found += [vertices] * bool(np.all(vertices >= 0))
    return found


def _on_part(vertices: Floats, degree: int) -> Floats:
    """Each function multiplied out in a part's coordinates. Nothing cancels in that."""
    dim = len(vertices) - 1
    powers, rows = _powers(dim, degree), []
    for row in powers:
        terms = np.zeros((degree + 1,) * dim)
        terms.flat[0] = 1
        for factor in np.repeat(vertices.T, row, axis=0):
            raised = (factor[1 + axis] * np.roll(terms, 1, axis) for axis in range(dim))
            terms = sum(raised, factor[0] * terms)
        rows.append(terms[tuple(powers[:, 1:].T)])
    return _counts(powers)[:, None] * np.array(rows) / _counts(powers)

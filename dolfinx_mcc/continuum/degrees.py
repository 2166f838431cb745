"""Whether an expression is a polynomial on each cell."""

import basix
from dolfinx.mesh import Mesh
from ufl import classes
from ufl.core.expr import Expr
from ufl.corealg.traversal import unique_post_traversal

from dolfinx_mcc.fem.stating.terms import LINEAR


def degree_of(expression: Expr, mesh: Mesh, *, is_affine: bool) -> int | None:
    """The degree in the reference coordinates, or None. On a square it holds for each axis."""
    found: dict[Expr, int | None] = {}
    for node in unique_post_traversal(expression):
        operands = [found[operand] for operand in node.ufl_operands]
        known = [degree for degree in operands if degree is not None]
        found[node] = _degree(node, known, mesh, is_affine) if known == operands else None
    return found[expression]


def _degree(node: Expr, operands: list[int], mesh: Mesh, is_affine: bool) -> int | None:
    if isinstance(node, classes.SpatialCoordinate):
        return 1 if is_affine else mesh.geometry.cmaps[0].degree
    if isinstance(node, classes.Jacobian):
        return 0 if is_affine else mesh.geometry.cmaps[0].degree
    if isinstance(node, classes.GeometricQuantity):
        return 0 if is_affine else None
    if isinstance(node, classes.Coefficient):
        element = node.ufl_element()
        is_mapped = not (is_affine or element.pullback.is_identity)
        is_piecewise = element.polyset_type != basix.PolysetType.standard
        return None if is_mapped or is_piecewise else element.embedded_superdegree
    if not any(operands):
        return 0
    if isinstance(node, classes.Grad):
        return operands[0] - mesh.ufl_cell().is_simplex if is_affine else None
    if isinstance(node, classes.Product):
        return sum(operands)
    if isinstance(node, classes.Power):
        exponent = node.ufl_operands[1]
        is_whole = isinstance(exponent, classes.RealValue) and float(exponent) in range(99)
        return operands[0] * int(exponent) if is_whole else None
    is_linear = isinstance(node, LINEAR)
    is_linear |= isinstance(node, classes.Division) and not operands[1]
    is_linear |= isinstance(node, classes.Conditional) and not operands[0]
    return max(operands) if is_linear else None

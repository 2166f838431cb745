"""Where an expression without a measure is evaluated: on which mesh, and at which points."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh
from ufl.algorithms import estimate_total_polynomial_degree

from dolfinx_mcc.fem.numbering.components import is_nodal, leaves
from dolfinx_mcc.fem.stating.quantities import AtPoints, Quantity
from dolfinx_mcc.fem.stating.submeshes import Submeshes
from dolfinx_mcc.fem.stating.terms import is_differentiated
from dolfinx_mcc.model import Floats


def located(
    quantity: Quantity, states: Sequence[fem.Function], control: fem.Function, submeshes: Submeshes
) -> list[Quantity]:
    """A quantity with its mesh and its points: two, if its components need different ones."""
    if not (given := quantity.points) or given.mesh:
        return [quantity]
    _check(given, quantity.name, submeshes)
    groups = [given]
    if quantity.is_limited and not given.space:
        each = [given.only([k]) for k in range(given.width)]
        has_nodes = np.array([len(_nodes(part.form, states)) > 0 for part in each])
        if 0 < has_nodes.sum() < given.width:
            groups = [given.only(np.flatnonzero(kind).tolist()) for kind in (has_nodes, ~has_nodes)]
    found = []
    for group in groups:
        mesh = _mesh(group, states, control, submeshes)
        points = group.space.element.interpolation_points if group.space else midpoint(mesh)
        if quantity.is_limited and not group.space and len(nodes := _nodes(group.form, states)):
            # What is linear on a cell has its extremes at the nodes.
            is_linear = estimate_total_polynomial_degree(group.form) <= 1
            points = nodes if is_linear else np.unique(np.vstack([nodes, points]), axis=0)
        found.append(replace(quantity, points=replace(group, mesh=mesh, points=points)))
    return found


def midpoint(mesh: Mesh) -> Floats:
    """The midpoint of the reference cell, in a row."""
    return np.array(basix.ufl.element("DG", mesh.basix_cell(), 0).basix_element.points)


def _nodes(form: ufl.Form, states: Sequence[fem.Function]) -> Floats:
    """The reference nodes of its Lagrange states, unless an expression has a derivative of one."""
    used = [state for state in states if state in form.coefficients()]
    elements = [leaf.ufl_element() for state in used for leaf in leaves(state.function_space)]
    nodes = [e.basix_element.points for e in elements if is_nodal(e) and e.embedded_superdegree]
    # Data in a Quadrature space has no values at the nodes.
    if (
        not nodes
        or any(is_differentiated(form, state) for state in used)
        or any(f.ufl_element().is_quadrature for f in form.coefficients())
    ):
        return np.zeros(0)
    return np.unique(np.vstack(nodes), axis=0)


def _mesh(
    given: AtPoints, states: Sequence[fem.Function], control: fem.Function, submeshes: Submeshes
) -> Mesh:
    """The space's mesh.

    Without a space: the submesh of any data, or of a control that multiplies every term with a
    state.
    """
    smaller = [
        f for f in given.form.coefficients() if not submeshes.is_whole(f.function_space.mesh)
    ]
    if given.space or not smaller:
        return given.space.mesh if given.space else submeshes.mesh
    if smaller == [control]:
        # UFL refuses to divide by zero. Such an expression has no meaning beyond the submesh.
        with suppress(ValueError, ArithmeticError):
            beyond = ufl.replace(given.form, {control: ufl.zero(*control.ufl_shape)})
            if set(states) & set(beyond.coefficients()):
                return submeshes.mesh
    return smaller[0].function_space.mesh


def _check(given: AtPoints, name: str, submeshes: Submeshes) -> None:
    meshes = {f.ufl_function_space().ufl_domain() for f in given.form.coefficients()}
    if space := given.space:
        meshes.add(space.ufl_domain())
        is_known = submeshes.knows(space.mesh)
        if not is_known or space.ufl_element().is_mixed or not space.element.interpolation_ident:
            raise ValueError(
                f"The space of {name} must be a Lagrange or Quadrature space on the mesh "
                "of u. For a part of a mixed space, collapse it."
            )
    if not submeshes.can_meet(meshes):
        raise ValueError(
            f"The expression of {name} joins two submeshes, or one of facets and the "
            "whole mesh. Limit an integral of it."
        )

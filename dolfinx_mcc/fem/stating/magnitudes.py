"""Take the costs `coefficient·abs(a(w))` out of `J` and the other functionals."""

from collections.abc import Sequence
from dataclasses import replace

import ufl
from dolfinx import fem
from ufl import classes
from ufl.algorithms import expand_derivatives, extract_coefficients
from ufl.core.expr import Expr
from ufl.corealg.traversal import unique_post_traversal

from dolfinx_mcc.fem.assembling.integrals import self_contained
from dolfinx_mcc.fem.stating.forms import Forms, Magnitudes, derivative
from dolfinx_mcc.fem.stating.points import midpoint
from dolfinx_mcc.fem.stating.quantities import AtPoints
from dolfinx_mcc.fem.stating.submeshes import Submeshes
from dolfinx_mcc.fem.stating.terms import Monomial, polynomials


def without_magnitudes(
    forms: Forms, states: Sequence[fem.Function], control: fem.Function, submeshes: Submeshes
) -> Forms:
    """Any other `abs` stays, to be refused as it was written. Collective."""
    rests = []
    found: dict[int, Magnitudes] = {}
    for owner, form in enumerate([forms.objective, *(q.form for q in forms.quantities)], -1):
        rest, magnitudes = _split(form, {*states, control}, control, submeshes)
        rests.append(rest)
        found |= {owner: magnitudes} if magnitudes else {}
    quantities = [
        replace(q, form=rest) for q, rest in zip(forms.quantities, rests[1:], strict=True)
    ]
    return replace(forms, objective=rests[0], quantities=quantities, magnitudes=found)


def _split(
    given: ufl.Form, unknowns: set[fem.Function], control: fem.Function, submeshes: Submeshes
) -> tuple[ufl.Form, Magnitudes | None]:
    form = expand_derivatives(self_contained(given))
    nodes = (node for part in form.integrals() for node in unique_post_traversal(part.integrand()))
    found = list(dict.fromkeys(node for node in nodes if _is_magnitude(node, unknowns, control)))
    mesh = control.function_space.mesh
    meshes = {f.function_space.mesh for node in found for f in extract_coefficients(node)}
    if not (found and submeshes.can_meet(meshes)):
        return given, None
    space = fem.functionspace(mesh, ("DG", 0, (len(found),)))
    values = fem.Function(space)
    marked = ufl.replace(
        form, {node: values[(k,) * len(values.ufl_shape)] for k, node in enumerate(found)}
    )
    weights = derivative(marked, values, ufl.TestFunction(space))
    if {values, *unknowns} & set(weights.coefficients()):
        return given, None
    operands = AtPoints.of(ufl.as_vector([node.ufl_operands[0] for node in found]), None)
    operands = replace(operands, mesh=mesh, points=midpoint(mesh))
    return ufl.replace(form, _beyond(form, found, control)), Magnitudes(operands, values, weights)


def _beyond(form: ufl.Form, found: list[Expr], control: fem.Function) -> dict[Expr, Expr]:
    """What is left of each: nothing, but for its value at `w = 0` beyond the control's submesh."""
    mesh = control.function_space.mesh
    if all(integral.ufl_domain() is mesh.ufl_domain() for integral in form.integrals()):
        return dict.fromkeys(found, ufl.zero())
    inside = fem.Function(fem.functionspace(mesh, ("DG", 0)))
    inside.x.array[:] = 1
    at_zero = {control: ufl.zero(*control.ufl_shape)}
    return {node: (1 - inside) * ufl.replace(node, at_zero) for node in found}


def _is_magnitude(node: Expr, unknowns: set[fem.Function], control: fem.Function) -> bool:
    """Whether it is the `abs` of an affine function of the control that is constant on cells."""
    if not isinstance(node, classes.Abs) or node.ufl_shape or node.ufl_free_indices:
        return False
    (operand,) = node.ufl_operands
    functions = extract_coefficients(operand)
    varying = classes.GeometricQuantity | classes.Restricted
    terms = polynomials(operand, {control: Monomial(control=1)})[operand]
    return (
        unknowns & set(functions) == {control}
        and all(f.ufl_element().embedded_superdegree == 0 for f in functions)
        and not any(f.ufl_element().is_quadrature for f in functions)
        and not any(isinstance(part, varying) for part in unique_post_traversal(operand))
        and terms is not None
        and all(term.control <= 1 for term in terms)
    )

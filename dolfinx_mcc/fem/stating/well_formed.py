"""Checks of a problem's spaces and forms, with errors that name cause and cure."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import extract_coefficients, extract_type
from ufl.classes import FormArgument
from ufl.core.expr import Expr

from dolfinx_mcc.fem import arguments
from dolfinx_mcc.fem.numbering.components import is_nodal, leaves
from dolfinx_mcc.fem.stating.forms import Forms
from dolfinx_mcc.fem.stating.points import located
from dolfinx_mcc.fem.stating.quantities import Quantity
from dolfinx_mcc.fem.stating.submeshes import Submeshes
from dolfinx_mcc.fem.stating.terms import with_plain_squares


def listed(residual: object, state: object) -> tuple[list[ufl.Form], list[fem.Function]]:
    """`F` and `u` as two lists of one length."""
    if not isinstance(state, list | tuple):
        if isinstance(residual, list | tuple):
            raise TypeError("F is a list, so u must be a list too, with a state for each residual.")
        return [residual], [state]  # type: ignore[list-item]
    if isinstance(residual, ufl.Form) and any(v.part() is not None for v in residual.arguments()):
        residual = ufl.extract_blocks(residual)
    if not isinstance(residual, list | tuple) or len(residual) != len(state):
        raise ValueError(f"u is a list of {len(state)} states, so F must be a list of as many.")
    return list(residual), list(state)


def check_unknowns(states: Sequence[fem.Function], control: object, submeshes: Submeshes) -> None:
    """Check the spaces of the states and of the control."""
    mesh = submeshes.mesh
    if len(mesh.geometry.cmaps) > 1:
        raise ValueError("The mesh must have one type of cell.")
    named = [*(("The state u", state) for state in states), ("The control w", control)]
    for name, given in named:
        space = (function := arguments.function(name, given)).function_space
        if function is not control and space.mesh is not mesh:
            raise ValueError(
                "The states u are on different meshes. Put all on the whole mesh, and fix the "
                "degrees of freedom that one does not need with bcs."
            )
        submeshes.check(f"{name} is on", space.mesh)
        if space.component():
            raise ValueError(f"{name} is a part of another Function. Give it a space of its own.")
        if function.dtype not in (np.float64, np.complex128) or mesh.geometry.x.dtype != np.float64:
            raise TypeError(
                "The mesh, the state u and the control w must use float64, or complex128."
            )
        (_check_control_space if function is control else _check_state_space)(space)
    if len({state.dtype for state in states}) > 1:
        raise TypeError("The states u must be all real or all complex.")
    if len({id(function) for _, function in named}) < len(named):
        raise ValueError("The states u and the control w must all be different Functions.")


def check_periodic(residuals: Sequence[ufl.Form], states: Sequence[fem.Function]) -> None:
    """Refuse fluxes between cells, since DOLFINx has none across the periodic boundary."""
    broken = {
        state
        for state in states
        if not state.ufl_element().is_real
        and all(leaf.ufl_element().discontinuous for leaf in leaves(state.function_space))
    }
    for integral in (i for form in residuals for i in form.integrals_by_type("interior_facet")):
        is_flux = broken & set(extract_coefficients(integral.integrand()))
        if is_flux and integral.subdomain_id() == "everywhere":
            raise ValueError(
                "F joins the cells of a discontinuous state by dS, which does not reach across a "
                "periodic boundary. Use continuous elements."
            )


def checked_forms(
    forms: Forms, states: Sequence[fem.Function], control: fem.Function, submeshes: Submeshes
) -> Forms:
    """Check the arguments and the coefficients of the forms. Return them with plain arguments."""
    for name, form in forms.named():
        _check_form(name[0].upper() + name[1:], form, submeshes)
    forms = forms.mapped(lambda form: with_plain_squares(form, [*states, control]))
    forms = replace(forms, residuals=[*map(_checked_residual, forms.residuals, states)])
    in_equations = {f for form in forms.residuals for f in form.coefficients()}
    if not in_equations >= set(states):
        raise ValueError(
            "F does not depend on the state u. Pass the Function that F is written in."
        )
    unknowns = dict.fromkeys(states, "u") | {control: "w"}
    for data in {f for form in forms for f in form.coefficients()}:
        for unknown, name in unknowns.items():
            if data is not unknown and np.shares_memory(data.x.array, unknown.x.array):
                raise ValueError(
                    f"The Function {data.name!r} shares its values with {name}, but would count as "
                    f"data. Write the forms in {name} itself, with ufl.split({name}) or {name}[0] "
                    "for a part, or give that Function a copy."
                )
    for quantity in forms.quantities:
        _check_quantity(quantity, set(unknowns))
    quantities = [p for q in forms.quantities for p in located(q, states, control, submeshes)]
    forms = replace(forms, quantities=quantities)
    named = [*(("F", form) for form in forms.residuals), ("J", forms.objective)]
    for name, form in [*named, *((q.name.capitalize(), q.form) for q in forms.quantities)]:
        for integral in form.integrals() if submeshes.maps else ():
            for mesh in _meshes(integral.integrand()):
                submeshes.check_integral(name, integral, mesh)
    return forms


def _check_quantity(quantity: Quantity, unknowns: set[fem.Function]) -> None:
    functions = {f for form in quantity.forms for f in form.coefficients()}
    is_new = not quantity.points.mesh if quantity.points else quantity.is_limited
    if is_new and not (quantity.readings or functions & unknowns):
        raise ValueError(
            f"The form of {quantity.name} depends on neither u nor w. Write it in the Functions "
            "that the problem is given."
        )


def _meshes(expression: Expr) -> list[ufl.Mesh]:
    """The meshes of an expression's Functions and its arguments."""
    return [f.ufl_function_space().ufl_domain() for f in extract_type(expression, FormArgument)]


def _check_state_space(space: fem.FunctionSpace) -> None:
    if space.ufl_element().is_real:
        return
    parts = list(leaves(space))
    is_whole = sum(np.prod(part.value_shape) for part in parts) == np.prod(space.value_shape)
    if not is_whole or not all(_can_be_numbered(part.ufl_element()) for part in parts):
        raise ValueError(
            "The state u must be in a Lagrange, Nédélec, Raviart–Thomas, BDM or Real space, or in "
            "a vector or mixed space of the first four. Write a symmetric tensor in components, "
            "and give a Real state a place of its own in a list of states."
        )


def _can_be_numbered(element: ufl.AbstractFiniteElement) -> bool:
    """DOLFINx permutes some degrees of freedom in its own way. Only nodes tell those apart."""
    if element.is_real or element.is_quadrature:
        return False
    own = element.basix_element
    is_permuted = (
        own.dof_transformations_are_permutations and not own.dof_transformations_are_identity
    )
    return is_nodal(element) or not is_permuted


def _check_control_space(space: fem.FunctionSpace) -> None:
    element = space.ufl_element()
    is_constant = element.embedded_superdegree == 0 and not element.is_quadrature
    if not is_constant or element.is_mixed or space.dofmap.bs != np.prod(space.value_shape):
        raise ValueError(
            "The control w must be a scalar DG0 Function, a vector of those, or in the Real space. "
            "For a field use functionspace(mesh, ('DG', 0)), with alpha to keep it regular. For a "
            "smooth one, let a Real w weigh a few smooth Functions."
        )


def _checked_residual(residual: ufl.Form, state: fem.Function) -> ufl.Form:
    if [test.ufl_function_space() for test in residual.arguments()] != [state.function_space]:
        raise ValueError(
            "F must be a residual with one TestFunction, from the space of u. "
            "Write it with the Function u in place of a TrialFunction."
        )
    (test,) = residual.arguments()
    if test.part() is None:
        return residual
    return ufl.replace(residual, {test: ufl.TestFunction(state.function_space)})


def _check_form(name: str, form: object, submeshes: Submeshes) -> None:
    if not isinstance(form, ufl.Form):
        raise TypeError(
            f"{name} must be a UFL form, such as an expression times dx, not {type(form).__name__}."
        )
    for coefficient in form.coefficients():
        arguments.instance(f"Each coefficient of {name}", coefficient, fem.Function)
    for integral in form.integrals():
        for mesh in (integral.ufl_domain(), *_meshes(integral.integrand())):
            submeshes.check(f"{name} uses", mesh)
    if name != "F" and form.arguments():
        raise ValueError(f"{name} must be a functional, without test or trial functions.")

"""Checks of a problem's spaces and forms, with errors that name cause and cure."""

from collections.abc import Sequence
from dataclasses import replace

import basix
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh

from dolfinx_mcc.fem import arguments
from dolfinx_mcc.fem.numbering.spaces import leaves
from dolfinx_mcc.fem.stating.forms import Forms
from dolfinx_mcc.fem.stating.quantities import Quantity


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


def check_unknowns(states: Sequence[fem.Function], control: object) -> None:
    """Check the spaces of the states and of the control."""
    mesh = states[0].function_space.mesh
    if len(mesh.geometry.cmaps) > 1:
        raise ValueError("The mesh must have one type of cell.")
    named = [*(("The state u", state) for state in states), ("The control w", control)]
    for name, function in named:
        function = arguments.function_on(name, function, mesh)
        if function.function_space.component():
            raise ValueError(f"{name} is a part of another Function. Give it a space of its own.")
        if function.x.array.dtype != np.float64 or mesh.geometry.x.dtype != np.float64:
            raise TypeError("The mesh, the state u and the control w must use float64.")
        (_check_control_space if function is control else _check_state_space)(
            function.function_space
        )
    if len({id(function) for _, function in named}) < len(named):
        raise ValueError("The states u and the control w must all be different Functions.")


def checked_forms(forms: Forms, states: Sequence[fem.Function], control: fem.Function) -> Forms:
    """Check the arguments and the coefficients of the forms. Return them with plain arguments."""
    mesh = control.function_space.mesh
    for name, form in forms.named():
        _check_form(name[0].upper() + name[1:], form, mesh)
    forms = replace(forms, residuals=[*map(_checked_residual, forms.residuals, states)])
    in_equations = {f for form in forms.residuals for f in form.coefficients()}
    if not in_equations >= set(states):
        raise ValueError(
            "F does not depend on the state u. Pass the Function that F is written in."
        )
    if control not in {f for form in forms for f in form.coefficients()}:
        raise ValueError(
            "Neither F nor J depends on the control w. Pass the Function that they use."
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
        _check_quantity(quantity, set(unknowns), mesh)
    return forms


def _check_quantity(quantity: Quantity, unknowns: set[fem.Function], mesh: Mesh) -> None:
    functions = {f for form in quantity.forms for f in form.coefficients()}
    if (quantity.is_limited or quantity.points) and not (quantity.readings or functions & unknowns):
        raise ValueError(
            f"The form of {quantity.name} depends on neither u nor w. Write it in the Functions "
            "that the problem is given."
        )
    if quantity.points and (space := quantity.points.space):
        element = space.ufl_element()
        if space.mesh is not mesh or element.is_mixed or not space.element.interpolation_ident:
            raise ValueError(
                f"The space of {quantity.name} must be a Lagrange or Quadrature space on the mesh "
                "of u. For a part of a mixed space, collapse it."
            )


def _check_state_space(space: fem.FunctionSpace) -> None:
    elements = [leaf.ufl_element() for leaf in leaves(space)]
    if len(elements) != np.prod(space.value_shape) or not all(map(_is_nodal, elements)):
        raise ValueError(
            "The state u must be in a Lagrange space with nodal degrees of freedom, or in a vector "
            "or mixed space of those. Write the problem in its primal variable, or in components."
        )


def _is_nodal(element: ufl.AbstractFiniteElement) -> bool:
    return (
        not element.is_real
        and element.element_family == basix.ElementFamily.P
        and element.basix_element.interpolation_is_identity
    )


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


def _check_form(name: str, form: object, mesh: Mesh) -> None:
    if not isinstance(form, ufl.Form):
        raise TypeError(
            f"{name} must be a UFL form, such as an expression times dx, not {type(form).__name__}."
        )
    for coefficient in form.coefficients():
        arguments.instance(f"Each coefficient of {name}", coefficient, fem.Function)
    functions = [*form.coefficients(), *form.arguments()]
    domains = [*form.ufl_domains(), *(f.ufl_function_space().ufl_domain() for f in functions)]
    if any(domain is not mesh.ufl_domain() for domain in domains):
        raise ValueError(f"{name} uses a different mesh than the state u. Use one mesh throughout.")
    if name != "F" and form.arguments():
        raise ValueError(f"{name} must be a functional, without test or trial functions.")

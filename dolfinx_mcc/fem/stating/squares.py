"""Squares of integrals. Each integral becomes a hidden state in the Real space."""

from collections.abc import Sequence
from dataclasses import replace

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import expand_derivatives

from dolfinx_mcc.fem.stating.forms import Forms
from dolfinx_mcc.fem.stating.terms import Monomial, polynomials


class _Value(ufl.Coefficient):
    """Stands for the value of a functional, until there is a problem to give it a state."""

    def __init__(self, form: ufl.Form) -> None:
        domain = form.integrals()[0].ufl_domain()
        element = basix.ufl.real_element(domain.ufl_cell().cellname, ())
        super().__init__(ufl.FunctionSpace(domain, element))
        self.form = form


def square_of(form: ufl.Form) -> ufl.Form:
    """A functional that `with_hidden_states` turns into the squared magnitude of another."""
    value = _Value(form)
    return ufl.inner(value, value) * ufl.dx(form.integrals()[0].ufl_domain())


def with_hidden_states(
    forms: Forms, states: Sequence[fem.Function], like: fem.Function
) -> tuple[Forms, list[fem.Function]]:
    """The forms with an equation for each squared integral, and its state. Collective.

    The states have the mesh and the type of some Function. A problem without any gets one of zero.
    """
    given = [form for form in forms if isinstance(form, ufl.Form)]
    values = [f for form in given for f in form.coefficients() if isinstance(f, _Value)]
    if states and not values:
        return forms, []
    mesh = like.function_space.mesh
    space = fem.functionspace(mesh, basix.ufl.real_element(mesh.basix_cell(), ()))
    hidden = {value: fem.Function(space, dtype=like.dtype) for value in values}
    test, dx = ufl.TestFunction(space), ufl.dx(mesh)
    volume = mesh.comm.allreduce(fem.assemble_scalar(fem.form(1 * dx, dtype=np.float64)))
    mean = fem.Constant(mesh, 1 / volume)

    if not values:
        state = fem.Function(space, dtype=like.dtype)
        return replace(forms, residuals=[mean * ufl.inner(state, test) * dx]), [state]

    def stated(integral: ufl.Integral) -> ufl.Integral:
        if not hidden.keys() & set(ufl.Form([integral]).coefficients()):
            return integral
        integrand = mean * ufl.replace(integral.integrand(), hidden)
        return integral.reconstruct(integrand, domain=mesh.ufl_domain())

    forms = forms.mapped(lambda form: ufl.Form([*map(stated, form.integrals())]))
    residuals = [
        mean * ufl.inner(state, test) * dx - _tested(value.form, test, states)
        for value, state in hidden.items()
    ]
    return replace(forms, residuals=[*forms.residuals, *residuals]), list(hidden.values())


def _tested(form: ufl.Form, test: ufl.Argument, states: Sequence[fem.Function]) -> ufl.Form:
    integrals = []
    for integral in form.integrals():
        integrand = expand_derivatives(integral.integrand())
        terms = polynomials(integrand, dict.fromkeys(states, Monomial(state=1)))[integrand]
        if terms is None or any(term.state > 1 for term in terms):
            raise ValueError(
                "The form in Squared must be affine in u. Write an energy as the work of its load, "
                "or limit it with a Constraint."
            )
        own = test("+") if integral.integral_type() == "interior_facet" else test
        integrals.append(integral.reconstruct(ufl.inner(integral.integrand(), own)))
    return ufl.Form(integrals)

"""Split a residual and an objective into their constant, linear and quadratic parts."""

from collections import defaultdict
from collections.abc import Hashable
from typing import Any

import basix.ufl
import ufl
from dolfinx import fem
from ufl.algorithms import estimate_total_polynomial_degree, expand_derivatives
from ufl.algorithms.apply_integral_scaling import compute_integrand_scaling_factor
from ufl.algorithms.compute_form_data import preprocess_form
from ufl.utils.sorting import canonicalize_metadata

from dolfinx_mcc.fem.terms import check_terms


def split_forms(
    residual: ufl.Form | None,
    objective: ufl.Form,
    state: fem.Function,
    control: fem.Function,
    broken_space: fem.FunctionSpace,
) -> dict[str, ufl.Form]:
    """The derivatives of `F` and `J` at `u = 0`, `w = 0`. Parts that vanish are left out.

    The keys name the form and the variables of differentiation, such as `"J_uw"`. The trial
    function of `"F_uw"` is discontinuous, so that its columns tell the cells apart, and its
    direction in `w` is the function 1.
    """
    variables = {"u": state, "w": control}
    # Stand-ins, so that the user's Functions are neither read nor written.
    zeros = {function: fem.Function(function.function_space) for function in (state, control)}
    one = fem.Function(control.function_space)
    one.x.array[:] = 1

    forms, degrees = {}, set()
    for name, given in (("F", residual), ("J", objective)):
        if given is not None:
            terms = check_terms(given, name, state, control)
            degrees |= {f"{name}_{'u' * term.state}{'w' * term.control}" for term in terms}
            forms[name] = with_fixed_quadrature(given)

    parts = {}
    for key in sorted(degrees):
        name, by = key.split("_")
        form = forms[name]
        if key == "F_uw":
            form = expand_derivatives(ufl.derivative(form, control, one))
            form = ufl.derivative(form, state, ufl.TrialFunction(state.function_space))
            trial = {ufl.TrialFunction(state.function_space): ufl.TrialFunction(broken_space)}
            form = ufl.replace(expand_derivatives(form), trial)
        else:
            for number, letter in enumerate(by, start=len(form.arguments())):
                direction = ufl.Argument(variables[letter].function_space, number)
                form = expand_derivatives(ufl.derivative(form, variables[letter], direction))
        if not form.empty():
            parts[key] = ufl.replace(form, zeros)
    return parts


def broken(space: fem.FunctionSpace) -> fem.FunctionSpace:
    """The space with the same basis on each cell, and no continuity between cells."""
    element = space.element.basix_element
    return fem.functionspace(
        space.mesh,
        basix.ufl.element(
            element.family,
            element.cell_type,
            element.degree,
            lagrange_variant=element.lagrange_variant,
            discontinuous=True,
        ),
    )


def with_fixed_quadrature(form: ufl.Form) -> ufl.Form:
    """Give each integral the quadrature degree that the form compiler would choose for the form.

    The parts would otherwise each get their own, and would not add up to the form that DOLFINx
    assembles wherever a coefficient is no polynomial.
    """
    groups: dict[Hashable, list[ufl.Integral]] = defaultdict(list)
    for integral in preprocess_form(form, complex_mode=False).integrals():
        where = integral.subdomain_id()
        for subdomain in where if isinstance(where, tuple) else (where,):
            key = (integral.integral_type(), subdomain, canonicalize_metadata(integral.metadata()))
            groups[key].append(integral.reconstruct(subdomain_id=subdomain))
    integrals = []
    for group in groups.values():
        metadata: dict[str, Any] = dict(group[0].metadata())
        if metadata.get("quadrature_degree", -1) < 0:
            degree = max(estimate_total_polynomial_degree(part.integrand()) for part in group)
            # On cells that are not affine, the Jacobian determinant adds to the degree.
            metadata["quadrature_degree"] = degree + compute_integrand_scaling_factor(group[0])[1]
        integrals += [part.reconstruct(metadata=metadata) for part in group]
    return ufl.Form(integrals)

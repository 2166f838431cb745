"""A problem as the user stated it, and its checks, with errors that name cause and cure."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import basix
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh

from dolfinx_mcc._gradients import was_differentiated
from dolfinx_mcc.fem import arguments
from dolfinx_mcc.fem.integrals import untagged_subdomains
from dolfinx_mcc.fem.terms import check_terms, is_differentiated
from dolfinx_mcc.model import Floats


@dataclass(eq=False)
class Statement:
    """A problem as the user gave it. Construction checks all that cannot change afterwards.

    Attributes:
        constraints: The form of each constraint.
        limits: Its lower and upper limit.
        options: For `dolfinx.fem.form`.
    """

    residual: ufl.Form
    objective: ufl.Form
    state: fem.Function
    control: fem.Function
    bcs: Sequence[fem.DirichletBC]
    constraints: Sequence[ufl.Form]
    limits: Sequence[tuple[object, object]]
    bounds: object
    alpha: object
    integer: object
    tv_budget: object
    options: dict[str, Any]

    def __post_init__(self) -> None:
        _check_forms(self.residual, self.objective, self.state, self.control, self.constraints)
        self.bcs = arguments.items("bcs", () if self.bcs is None else self.bcs, fem.DirichletBC)
        if not all(has_dofs_of(bc.function_space, self.state.function_space) for bc in self.bcs):
            raise ValueError("Each condition in bcs must be on the function space of the state u.")

    @property
    def forms(self) -> list[ufl.Form]:
        """The residual, the objective, and then the constraints."""
        return [self.residual, self.objective, *self.constraints]

    def data(self) -> list[np.ndarray]:
        """This rank's values of everything that assembly reads."""
        data = []
        for form in self.forms:
            others = (
                f for f in form.coefficients() if f is not self.state and f is not self.control
            )
            data += [f.x.array for f in others] + [np.ravel(c.value) for c in form.constants()]
        values = np.zeros_like(self.state.x.array)
        for bc in self.bcs:
            bc.set(values)
        return [*data, values]


def has_dofs_of(other: fem.FunctionSpace, space: fem.FunctionSpace) -> bool:
    """Whether a space has the same mesh and element, and numbers its dofs alike."""
    theirs, own = arguments.compiled(other), arguments.compiled(space)
    return (
        theirs.mesh is own.mesh
        and not theirs.component()
        and theirs.element.signature == own.element.signature
        and np.array_equal(theirs.dofmap.map(), own.dofmap.map())
    )


def _check_forms(
    residual: object,
    objective: object,
    state: fem.Function,
    control: object,
    constraints: Sequence[object],
) -> None:
    """Check the spaces, and the arguments and coefficients of the forms."""
    space = state.function_space
    if space.value_shape != ():
        raise ValueError("The state u must be scalar. Vector and mixed states are not supported.")
    if len(space.mesh.geometry.cmaps) > 1:
        raise ValueError("The mesh must have one type of cell.")
    if state.x.array.dtype != np.float64 or space.mesh.geometry.x.dtype != np.float64:
        raise TypeError("The mesh and the state u must use float64.")
    element = space.ufl_element()
    if (
        element.is_real
        or element.element_family != basix.ElementFamily.P
        or not element.basix_element.interpolation_is_identity
    ):
        raise ValueError("The state u must be in a Lagrange space with nodal degrees of freedom.")
    control = arguments.dg0_function("The control w", control, space.mesh)
    _check_control_space(control.function_space)
    for name, function in (("The state u", state), ("The control w", control)):
        if function.function_space.component():
            raise ValueError(f"{name} is a part of another Function. Give it a space of its own.")
    if control is state:
        raise ValueError("The state u and the control w must be different Functions.")

    checked = _form("F", residual, space.mesh)
    if [argument.ufl_function_space() for argument in checked.arguments()] != [space]:
        raise ValueError(
            "F must be a residual with one TestFunction, from the space of u. "
            "Write it with the Function u in place of a TrialFunction."
        )
    if state not in checked.coefficients():
        raise ValueError(
            "F does not depend on the state u. Pass the Function that F is written in."
        )
    functionals = [("J", objective), *(("A constraint", form) for form in constraints)]
    forms = [_form(name, form, space.mesh) for name, form in functionals]
    for (name, _), form in zip(functionals, forms, strict=True):
        if form.arguments():
            raise ValueError(f"{name} must be a functional, without test or trial functions.")
    if control not in (*checked.coefficients(), *forms[0].coefficients()):
        raise ValueError(
            "Neither F nor J depends on the control w. Pass the Function that they use."
        )
    for data in (f for form in (checked, *forms) for f in form.coefficients()):
        for name, unknown in (("u", state), ("w", control)):
            if data is not unknown and np.shares_memory(data.x.array, unknown.x.array):
                raise ValueError(
                    f"The Function {data.name!r} shares its values with {name}, but would count as "
                    f"data. Write the forms in {name} itself, or give that Function a copy."
                )
    check_terms(checked, "F", state, control)
    check_terms(forms[0], "J", state, control)
    for form in forms[1:]:
        terms = check_terms(form, "a constraint", state, control)
        if not any(term.control for term in terms):
            raise ValueError("A constraint does not depend on the control w.")


def warn_of_vanishing_terms(forms: Sequence[ufl.Form], control: fem.Function) -> None:
    """Warn of terms that UFL or DOLFINx would take as zero without a word."""
    if was_differentiated(control) or any(is_differentiated(form, control) for form in forms):
        warnings.warn(
            "grad(w) is zero within each cell, so a term in it has no effect: the control is "
            "piecewise constant. To put a price on its jumps use alpha, or jump(w)**2*dS in J.",
            stacklevel=3,
        )
    for integral in (integral for form in forms for integral in untagged_subdomains(form)):
        warnings.warn(
            f"The integral over subdomain {integral.subdomain_id()} is empty, because its form has "
            "no tags for it. Give its measure subdomain_data.",
            stacklevel=3,
        )


def control_bounds(lower: Floats, upper: Floats, *, integer: bool) -> tuple[Floats, Floats]:
    """Bounds that hold a control, rounded inward if it is integer."""
    if np.any(lower > upper):
        cell = np.argmax(lower > upper)
        raise ValueError(
            f"The control bounds are crossed: the lower bound {lower[cell]:g} exceeds the upper "
            f"bound {upper[cell]:g}. Give them as bounds=(lower, upper)."
        )
    if np.any(lower == np.inf) or np.any(upper == -np.inf):
        raise ValueError("No number lies within bounds that are both infinite on the same side.")
    if not integer:
        return lower, upper
    if np.any(np.ceil(lower) > upper):
        cell = np.argmax(np.ceil(lower) > upper)
        raise ValueError(
            f"No integer lies between the bounds {lower[cell]:g} and {upper[cell]:g}. "
            "Widen them, or set integer=False."
        )
    return np.ceil(lower) + 0.0, np.floor(upper)


def constraint_limits(given: Sequence[tuple[object, object]]) -> Floats:
    """The lower limits of the constraints in one row, and the upper limits in another."""
    limits = np.tile([[-np.inf], [np.inf]], len(given))
    for index, sides in enumerate(given):
        for side, (name, value) in enumerate(zip(("lower", "upper"), sides, strict=True)):
            if value is not None and not (
                isinstance(value, float) and value == limits[side, index]
            ):
                limits[side, index] = arguments.number(f"A constraint's {name} limit", value)
        if np.all(np.isinf(limits[:, index])):
            raise ValueError("A constraint needs a lower or an upper limit.")
        if limits[0, index] > limits[1, index]:
            raise ValueError("A constraint's lower limit exceeds its upper limit.")
    return limits


def _check_control_space(space: fem.FunctionSpace) -> None:
    if space.ufl_element().is_real:
        raise ValueError(
            "A control w in the Real space is not supported. For one number, put w in DG0 and "
            "pass partition=Partition.automatic(mesh, 1)."
        )


def _form(name: str, form: object, mesh: Mesh) -> ufl.Form:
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
    return form

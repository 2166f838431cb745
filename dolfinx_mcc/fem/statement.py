"""Checks of a problem's statement and data, with errors that name the cause and the cure."""

import warnings
from collections.abc import Sequence
from dataclasses import replace

import basix
import numpy as np
import scipy.sparse as sp
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh

from dolfinx_mcc._gradients import was_differentiated
from dolfinx_mcc.backends.factor import is_positive_definite
from dolfinx_mcc.equation.evaluation import Evaluation, evaluate
from dolfinx_mcc.fem import arguments
from dolfinx_mcc.fem.assembly import Assembled
from dolfinx_mcc.fem.export import Discrete
from dolfinx_mcc.fem.integrals import untagged_subdomains
from dolfinx_mcc.api.partition import Partition
from dolfinx_mcc.fem.terms import check_terms, is_differentiated
from dolfinx_mcc.model import Box, Floats, Model

# How far from positive semidefinite rounding may leave a Hessian, relative to its diagonal.
_INDEFINITENESS = 1e-12


def items[T](name: str, values: object, kind: type[T]) -> tuple[T, ...]:
    """A sequence of objects of one class."""
    if not isinstance(values, list | tuple) or not all(isinstance(v, kind) for v in values):
        raise TypeError(f"{name} must be a list of {kind.__name__} objects.")
    return tuple(values)


def boundary_conditions(bcs: object, space: fem.FunctionSpace) -> tuple[fem.DirichletBC, ...]:
    """Dirichlet conditions on the state's space."""
    conditions = items("bcs", () if bcs is None else bcs, fem.DirichletBC)
    for bc in conditions:
        other = bc.function_space
        if not (other.mesh is space.mesh._cpp_object and has_dofs_of(other, space)):
            raise ValueError("Each condition in bcs must be on the function space of the state u.")
    return conditions


def has_dofs_of(other: fem.FunctionSpace, space: fem.FunctionSpace) -> bool:
    """Whether a space on the same mesh has the same element, and numbers its dofs alike."""
    theirs, own = getattr(other, "_cpp_object", other), space._cpp_object
    return (
        not theirs.component()
        and theirs.element.signature == own.element.signature
        and np.array_equal(theirs.dofmap.map(), own.dofmap.map())
    )


def check_partition(partition: object, mesh: Mesh) -> None:
    """Check that a partition divides this mesh."""
    if arguments.instance("partition", partition, Partition).mesh is not mesh:
        raise ValueError("The partition belongs to a different mesh than the state u.")


def check_statement(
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


def assumed_box(model: Model, lower: Floats, upper: Floats) -> Box:
    """The box with the user's bounds on the probes, and none on other states."""
    if np.any(lower > upper):
        raise ValueError("state_bounds are crossed. Give them as (lower, upper).")
    unbounded = np.full(model.num_states, np.inf)
    box = model.box(-unbounded, unbounded).with_states(model.probes, lower, upper)
    return box.shifted(-model.origin)


def check_assembled(forms: Assembled) -> None:
    """Check that all entries are finite, and that the state has unknowns."""
    residual = (forms.operator, forms.cell_coupling, forms.control_coupling)
    entries = {
        "F": [*(matrix.data for matrix in residual), forms.source],
        "J": [forms.hessian.data, forms.linear, np.array(forms.constant)],
        "A constraint": [forms.constraint_rows.data, forms.constraint_offsets],
    }
    for name, arrays in entries.items():
        if not all(np.all(np.isfinite(array)) for array in arrays):
            raise ValueError(
                f"{name} assembles to NaN or infinite values. Check its Functions and Constants, "
                "and any division, root or logarithm."
            )
    if not np.any(np.isnan(forms.prescribed)):
        raise ValueError("bcs fix every degree of freedom of the state. Refine the mesh.")


def reference_state(model: Model) -> Evaluation:
    """The state of some control within the bounds. Raises if the equation determines none."""
    admissible, ones = model.admissible, np.ones(model.num_states)
    operator = model.linearised(admissible.nearest_zero[model.product_control])
    if np.all(np.abs(operator @ ones) <= 1e-13 * (abs(operator) @ ones)):
        raise ValueError(
            "The state equation is singular at the admissible control nearest to zero: it leaves "
            "a constant free. Add a Dirichlet or Robin boundary condition, or keep bounds away "
            "from zero."
        )
    fractions = np.random.default_rng(0).uniform(size=(3, model.num_controls))
    lower, upper = (np.clip(b, -1e6, 1e6) for b in (admissible.lower, admissible.upper))
    samples = np.clip(lower + fractions * (upper - lower), admissible.lower, admissible.upper)
    for control in (admissible.nearest_zero, *samples):
        if evaluation := evaluate(model, control):
            return evaluation
    raise ValueError(
        "The state equation is singular for every control tried. Check that no boundary "
        "condition is missing, and that F covers the whole mesh."
    )


def check_bounded(lower: Floats, upper: Floats) -> None:
    """Raise if a bound is still infinite after all that the objective and the constraints imply."""
    for name, values in (("lower", lower), ("upper", upper)):
        if not np.all(np.isfinite(values)):
            raise ValueError(
                f"The {name} bound in bounds must be finite, unless J or the constraints provably "
                "bound the control. Give a finite one, or add a cost such as beta*w**2*dx to J."
            )


def indefiniteness(problem: Discrete, model: Model) -> Floats:
    """What the Hessian's diagonal must gain to be semidefinite, on all dofs and cells."""
    forms, present = problem.forms, np.flatnonzero(model.objective.magnitudes.sum(axis=1) > 0)
    hessian = model.objective.hessian[present][:, present]
    if is_positive_definite(hessian, -_INDEFINITENESS):
        return np.zeros(forms.hessian.shape[0])
    diagonal = np.maximum(forms.hessian.diagonal(), 0)
    for share in (0.01, 1.0):
        gain = _INDEFINITENESS * (diagonal + share * forms.cell_curvature)
        in_model = problem.restricted(
            replace(problem.objective, indefiniteness=gain)
        ).indefiniteness
        if is_positive_definite(sp.csr_array(hessian + sp.diags_array(in_model[present] / 2))):
            return gain
    raise ValueError(
        "J is not convex in u and w: its Hessian has a negative eigenvalue. Look for a square "
        "with a negative weight, a product u*w without the squares that balance it, or a "
        "quadrature rule that is too low for J and has negative weights."
    )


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

"""A problem as the user stated it."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import extract_type
from ufl.classes import ComplexValue, Imag
from ufl.core.expr import Expr

from dolfinx_mcc._gradients import was_differentiated
from dolfinx_mcc.fem import arguments
from dolfinx_mcc.fem.assembling.integrals import untagged_subdomains
from dolfinx_mcc.fem.compat import compiled, scalar_type
from dolfinx_mcc.fem.rules.base import Directed, Rule
from dolfinx_mcc.fem.stating import well_formed
from dolfinx_mcc.fem.stating.forms import Forms
from dolfinx_mcc.fem.stating.quantities import Measured
from dolfinx_mcc.fem.stating.submeshes import Submeshes
from dolfinx_mcc.fem.stating.terms import is_differentiated
from dolfinx_mcc.model import Floats, Levels, Mask


@dataclass(frozen=True, eq=False)
class Modal:
    """An `Eigenvalue` as the user gave it.

    Attributes:
        factor: Its factor in `J` or in its constraint.
        number: That of its constraint, or None in `J`.
        limit: The constraint's, with the sign of the factor.
    """

    stiffness: ufl.Form
    mass: ufl.Form
    bcs: Any
    factor: float = 1.0
    number: int | None = None
    limit: object = None

    @property
    def space(self) -> fem.FunctionSpace:
        """That of the modes."""
        return self.stiffness.arguments()[0].ufl_function_space()


@dataclass(eq=False)
class Statement:
    """A problem as the user gave it. Construction checks all that cannot change afterwards.

    Attributes:
        readings: The part of the objective that is no integral, each set after its factor.
        num_shown: How many of the states are the user's. The others are the integrals of squares.
        has_list: Whether the states were given as a list.
        limits: The lower and upper limit of each constraint.
        region: The local indices of the cells in which to design, or None for all.
        outside: The control in the other cells, or None for the default.
        submeshes: The submeshes that the forms may use.
        options: For `dolfinx.fem.form`.
        petsc_options: For the states' solvers on the distributed mesh.
        modals: The eigenvalues. A zero stands in the constraint of each, which keeps its number.
    """

    forms: Forms
    readings: Sequence[tuple[float, Measured]]
    states: Sequence[fem.Function]
    num_shown: int
    has_list: bool
    control: fem.Function
    bcs: Sequence[fem.DirichletBC]
    limits: Sequence[tuple[object, object]]
    bounds: object
    alpha: object
    integer: object
    levels: object
    tv_budget: object
    max_switches: object
    min_feature: object
    rules: Sequence[Rule]
    region: object
    outside: object
    submeshes: Submeshes
    options: dict[str, Any]
    petsc_options: dict[str, Any]
    modals: Sequence[Modal] = ()

    def __post_init__(self) -> None:
        well_formed.check_unknowns(self.states, self.control, self.submeshes)
        if self.outside is not None and self.region is None:
            raise ValueError("outside is the control beyond a region, so give region too.")
        if isinstance(self.outside, fem.Function):
            raise TypeError("outside must be numbers. To fix varying values, use equal bounds.")
        space = self.control.function_space
        for rule in self.rules:
            if arguments.is_real(space):
                raise ValueError(f"{rule!r} is for a control on cells. The Real space has none.")
            if isinstance(rule, Directed) and space.dofmap.bs > 1:
                raise ValueError(f"{rule!r} needs a scalar control, whose higher value is solid.")
        self.forms = well_formed.checked_forms(
            self.forms, self.states, self.control, self.submeshes
        )
        check_tags(self.forms)
        self.bcs = arguments.items("bcs", () if self.bcs is None else self.bcs, fem.DirichletBC)
        self._bcs = [[bc for bc in self.bcs if self._is_for(bc, state)] for state in self.states]
        if {id(bc) for bc in self.bcs} - {id(bc) for own in self._bcs for bc in own}:
            raise ValueError(
                "Each condition in bcs must be on the function space of the state u, or on a "
                "subspace of it."
            )
        self._has_imaginary_terms = self._finds_imaginary_terms()

    def check_control(self) -> None:
        """Raise unless the forms have it, and so do those of each eigenvalue."""
        for modal in self.modals:
            if self.control not in (*modal.stiffness.coefficients(), *modal.mass.coefficients()):
                raise ValueError("Neither form of the Eigenvalue depends on the control w.")
        if not (self.modals or any(self.control in form.coefficients() for form in self.forms)):
            raise ValueError(
                "Neither F nor J depends on the control w. Pass the Function that they use."
            )

    @property
    def unknowns(self) -> list[fem.Function]:
        """The states, and then the control."""
        return [*self.states, self.control]

    def boundary_values(self) -> list[tuple[np.ndarray, Mask]]:
        """For each state, this rank's Dirichlet values, and which degrees of freedom have one."""
        found = []
        for state, bcs in zip(self.states, self._bcs, strict=True):
            values, is_set = np.zeros(len(state.x.array)), np.zeros(len(state.x.array), dtype=bool)
            for bc in bcs:
                bc.set(own := np.zeros(len(values), dtype=scalar_type(bc)))
                values, dofs = values.astype(np.result_type(values, own)), bc.dof_indices()[0]
                values[dofs], is_set[dofs] = own[dofs], True
            found.append((values, is_set))
        return found

    def discrete_values(self) -> Levels | None:
        """The levels of the control, or None if it is continuous."""
        if not isinstance(self.integer, bool | np.bool_):
            raise TypeError(f"integer must be True or False, not {self.integer!r}.")
        if self.levels is None:
            return Levels() if self.integer else None
        if not isinstance(self.levels, Sequence | np.ndarray) or not np.size(self.levels):
            raise TypeError(f"levels must be a list of numbers, not {self.levels!r}.")
        return Levels(np.unique([arguments.number("Each of levels", x) for x in self.levels]) + 0.0)

    def most_switches(self, *, is_discrete: bool) -> float:
        """Infinite if the control is no series."""
        if self.max_switches is None:
            return np.inf
        if not arguments.is_real(self.control.function_space):
            raise ValueError(
                "max_switches is for a control in the Real space. For a field, limit its jumps "
                "with tv_budget."
            )
        if not is_discrete:
            raise ValueError(
                "max_switches needs levels or integer=True: a continuous control can change by "
                "ever smaller steps. Give it some levels."
            )
        return arguments.count("max_switches", self.max_switches)

    def smallest_feature(self, *, is_discrete: bool) -> float | dict[float, float] | None:
        """The smallest feature's width, those of some levels, or None if the problem has none."""
        if self.min_feature is None:
            return None
        if arguments.is_real(self.control.function_space):
            raise ValueError(
                "min_feature is for a control on cells, and the Real space has none. For a series "
                "in time, give max_switches."
            )
        if not is_discrete:
            raise ValueError(
                "min_feature needs levels or integer=True: a continuous control has no regions of "
                "one value. Give it some levels, or smooth it with alpha."
            )
        if not isinstance(self.min_feature, Mapping):
            return arguments.number("min_feature", self.min_feature, least=0)
        if self.control.ufl_shape:
            raise ValueError("min_feature takes a width for each level only if w is a scalar.")
        return {
            arguments.number("A level of min_feature", level): arguments.number(
                f"min_feature[{level}]", width, least=0
            )
            for level, width in self.min_feature.items()
        }

    def data(self) -> list[np.ndarray]:
        """This rank's values of everything that assembly reads."""
        data, unknowns = [], set(self.unknowns)
        for form in self.forms:
            data += [f.x.array for f in form.coefficients() if f not in unknowns]
            data += [np.ravel(constant.value) for constant in form.constants()]
        return [*data, *(values for values, _ in self.boundary_values())]

    def has_imaginary_numbers(self) -> bool:
        """Whether the forms have any, or this rank's present data."""
        is_complex = np.iscomplexobj(self.states[0].x.array)
        arrays = self.data() + [np.asarray(each.values) for each in self._measured() if is_complex]
        found = self._has_imaginary_terms or any(
            np.iscomplexobj(a) and a.imag.any() for a in arrays
        )
        if found and not is_complex:
            raise TypeError(
                "The problem has complex numbers, but the state u is real. Use the complex build "
                "of DOLFINx, or make u with dtype=numpy.complex128."
            )
        return found

    def _measured(self) -> list[Measured]:
        sets = self.readings, *(quantity.readings for quantity in self.forms.quantities)
        return [measured for readings in sets for _, measured in readings]

    def _finds_imaginary_terms(self) -> bool:
        fields = [measured.field for measured in self._measured()]
        terms = [
            *(form for form in self.forms if not form.empty()),
            *(f for f in fields if isinstance(f, Expr)),
        ]
        return any(extract_type(term, (ComplexValue, Imag)) for term in terms)

    def _is_for(self, bc: fem.DirichletBC, state: fem.Function) -> bool:
        """As in DOLFINx, a condition holds for all states whose space contains its own."""
        space, own = compiled(state.function_space), compiled(bc.function_space)
        return space.contains(own) or (self.num_shown == 1 and has_dofs_of(own, space))


def has_dofs_of(other: fem.FunctionSpace, space: fem.FunctionSpace) -> bool:
    """Whether a space has the same mesh and element, and numbers its dofs alike."""
    theirs, own = compiled(other), compiled(space)
    return (
        theirs.mesh is own.mesh
        and not theirs.component()
        and theirs.element.signature == own.element.signature
        and np.array_equal(theirs.dofmap.map(), own.dofmap.map())
    )


def warn_of_gradient(forms: Forms, control: fem.Function) -> None:
    """Warn if the control's gradient was taken. That may also have been for another form."""
    if was_differentiated(control) or any(is_differentiated(form, control) for form in forms):
        warnings.warn(
            "grad(w) is zero within each cell, so a term in it has no effect: the control is "
            "piecewise constant. To put a price on its jumps use alpha, or jump(w)**2*dS in J.",
            stacklevel=3,
        )


def check_tags(forms: Forms) -> None:
    """Refuse an integral over a subdomain without tags, which DOLFINx would take as zero."""
    integrated = [*forms.residuals, forms.objective, *(q.form for q in forms.quantities)]
    for integral in (integral for form in integrated for integral in untagged_subdomains(form)):
        raise ValueError(
            f"The integral over subdomain {integral.subdomain_id()} is empty, because its form has "
            "no tags for it. Give its measure subdomain_data."
        )


def check_without_variation(alpha: float, budget: float) -> None:
    """For a Real control, refuse a price or a limit on the total variation."""
    if alpha or budget < np.inf:
        raise ValueError(
            "A control in the Real space has no total variation: its numbers have no neighbours. "
            f"Leave out {'tv_budget' if budget < np.inf else 'alpha'}, and price them in J or "
            "limit them with constraints. If they are a series in time, max_switches makes them "
            "neighbours."
        )


def control_bounds(lower: Floats, upper: Floats, levels: Levels | None) -> tuple[Floats, Floats]:
    """Bounds that hold a control, rounded inward if it has levels."""
    if np.any(lower > upper):
        cell = np.argmax(lower > upper)
        raise ValueError(
            f"The control bounds are crossed: the lower bound {lower[cell]:g} exceeds the upper "
            f"bound {upper[cell]:g}. Give them as bounds=(lower, upper)."
        )
    if np.any(lower == np.inf) or np.any(upper == -np.inf):
        raise ValueError("No number lies within bounds that are both infinite on the same side.")
    if levels is None:
        return lower, upper
    if np.any(levels.ceil(lower) > upper):
        cell = np.argmax(levels.ceil(lower) > upper)
        what, cure = (
            ("integer", "set integer=False")
            if levels.listed is None
            else ("level", "leave them out")
        )
        raise ValueError(
            f"No {what} lies between the bounds {lower[cell]:g} and {upper[cell]:g}. "
            f"Widen them, or {cure}."
        )
    return levels.ceil(lower), levels.floor(upper)


def constraint_limits(given: Sequence[tuple[object, object]]) -> Floats:
    """The lower limits of the constraints in one row, and the upper limits in another."""
    limits = np.tile([[-np.inf], [np.inf]], len(given))
    for index, sides in enumerate(given):
        for side, (name, value) in enumerate(zip(("lower", "upper"), sides, strict=True)):
            if isinstance(value, fem.Function):
                raise TypeError(
                    f"A constraint's {name} limit must be a number, not Function. For a limit "
                    f"that varies, subtract it in the expression: Constraint(u - limit, {name}=0)."
                )
            if value is not None and not (
                isinstance(value, float) and value == limits[side, index]
            ):
                limits[side, index] = arguments.number(f"A constraint's {name} limit", value)
        if np.all(np.isinf(limits[:, index])):
            raise ValueError("A constraint needs a lower or an upper limit.")
        if limits[0, index] > limits[1, index]:
            raise ValueError("A constraint's lower limit exceeds its upper limit.")
    return limits

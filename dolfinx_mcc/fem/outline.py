"""A problem without its matrices: all that methods on the distributed mesh need to know."""

from dataclasses import dataclass
from functools import cached_property
from graphlib import CycleError, TopologicalSorter

import numpy as np
import ufl
from dolfinx import default_scalar_type
from ufl.algorithms import expand_derivatives

from dolfinx_mcc.fem import arguments
from dolfinx_mcc.fem.assembling.integrals import self_contained
from dolfinx_mcc.fem.assembling.layout import Layout
from dolfinx_mcc.fem.assembling.plain import PlainForms
from dolfinx_mcc.fem.assembling.quantities import QuantityAssembler, is_linear, linear_rows
from dolfinx_mcc.fem.assembling.secants import Secants
from dolfinx_mcc.fem.modelling.conditions import Conditions
from dolfinx_mcc.fem.numbering.parts import Parts
from dolfinx_mcc.fem.stating.forms import Forms
from dolfinx_mcc.fem.stating.statement import Statement
from dolfinx_mcc.fem.stating.terms import Monomial, UnsupportedTermError, check_terms, polynomials
from dolfinx_mcc.model import AdmissibleSet, Floats, Ints
from dolfinx_mcc.settings import settings


class NeedsModelError(ValueError):
    """The problem has something that only the algebraic model can hold. The message names it."""


@dataclass(frozen=True, eq=False)
class Outline:
    """The forms and the admissible set, for the data as they were when it was made.

    Attributes:
        forms: They are affine in the control, and any of their integrals can be assembled alone.
        plain: Evaluates those.
        order: The places of the states, each after those that its equation has.
        responses: The places of the quantities that are no rows of the admissible set.
        prescribed: The Dirichlet value of each degree of freedom, or NaN.
        is_stiffness: Whether the control multiplies a derivative of a state.
        memory_budget: Bytes for each rank.
    """

    layout: Layout
    parts: Parts
    conditions: Conditions
    admissible: AdmissibleSet
    forms: Forms
    plain: PlainForms
    order: list[int]
    responses: list[int]
    prescribed: Floats
    is_stiffness: bool
    memory_budget: float

    @property
    def sizes(self) -> tuple[int, float]:
        """The number of cells, and the entries of all states' matrices on one."""
        return sizes_of(self.layout.statement)

    @cached_property
    def free(self) -> Ints:
        """The degrees of freedom without a Dirichlet value."""
        return np.flatnonzero(np.isnan(self.prescribed))

    def all_dofs(self, state: Floats) -> Floats:
        """Values of the free degrees of freedom, completed by the Dirichlet values."""
        values = self.prescribed.copy()
        values[self.free] = state
        return values


def outline_of(
    layout: Layout, parts: Parts, partition: Parts, conditions: Conditions, memory: float
) -> Outline:
    """For the parts of the sites, which lie on those of the cells. Collective.

    Raises:
        NeedsModelError: If the problem can have none.
    """
    forms = _affine_forms(layout, parts, conditions)
    places, order = range(len(forms.quantities)), _order(layout.statement)
    responses = [place for place in places if not is_linear(layout, forms, place)]
    if any(forms.quantities[place].points for place in responses):
        raise NeedsModelError("a limit or a Maximum at many points")
    terms = set().union(*(terms_of(layout, form, "F") for form in forms.residuals))
    if not any(term.state and term.control for term in terms):
        raise NeedsModelError("a control that multiplies no state")
    layout.scalars.refresh()
    forms, prescribed = forms.mapped(self_contained), layout.dofs.prescribed()
    plain = PlainForms(layout, forms)
    linear = [QuantityAssembler(layout, forms, k, plain) for k in places if k not in responses]
    plain.move_to(np.zeros(layout.dofs.size), np.zeros(layout.sites.size))
    rows = linear_rows(linear, layout.sites.size)
    admissible = conditions.admissible(layout, parts, partition, rows, memory)
    if np.array_equal(admissible.lower, admissible.upper):
        raise NeedsModelError("a control without a free cell")
    is_stiffness = any(term.control and term.differentiated for term in terms)
    given = layout, parts, conditions, admissible, forms, plain
    return Outline(*given, order, responses, prescribed, is_stiffness, memory)


def sizes_of(statement: Statement) -> tuple[int, float]:
    """The number of cells, and the entries of all states' real matrices on one."""
    topology, dofmaps = (
        statement.submeshes.mesh.topology,
        [u.function_space.dofmap for u in statement.states],
    )
    entries = sum((dofmap.list.shape[1] * dofmap.bs) ** 2 for dofmap in dofmaps)
    return topology.index_map(topology.dim).size_global, entries


def gains_from_outline(statement: Statement, num_controls: int) -> bool:
    """Whether a large problem is better begun on an outline, even if its model fits.

    The model soon settles a few controls. Unless they are a stiffness, it can also condense the
    states that they do not touch, and it encloses those that `J` tracks.
    """
    policy, forms = settings(), statement.forms
    fields = [state for state in statement.states if not arguments.is_real(state.function_space)]
    variables = dict.fromkeys(fields, Monomial(state=1)) | {statement.control: Monomial(control=1)}

    def terms(*given: ufl.Form) -> set[Monomial]:
        parts = (
            i.integrand()
            for form in given
            for i in expand_derivatives(form).integrals_by_type("cell")
        )
        # A term that is no polynomial may be any of these.
        unknown = {Monomial(2, 1, differentiated=True)}
        return set().union(*(polynomials(each, variables)[each] or unknown for each in parts))

    if any(term.control and term.differentiated for term in terms(*forms.residuals)):
        return num_controls > policy.few_controls
    is_tracking = any(term.state > 1 for term in terms(forms.objective))
    return num_controls >= policy.distributed_from[0] and not is_tracking


def terms_of(layout: Layout, form: ufl.Form, name: str = "J") -> set[Monomial]:
    """The kinds of term in a form."""
    return check_terms(form, name, layout.statement.states, layout.statement.control)


def _order(statement: Statement) -> list[int]:
    needs = {
        place: [
            k
            for k, state in enumerate(statement.states)
            if k != place and state in form.coefficients()
        ]
        for place, form in enumerate(statement.forms.residuals)
    }
    try:
        return list(TopologicalSorter(needs).static_order())
    except CycleError:
        raise NeedsModelError(
            "states that depend on each other and are not one mixed Function"
        ) from None


def _affine_forms(layout: Layout, parts: Parts, conditions: Conditions) -> Forms:
    statement, sites, forms = layout.statement, layout.sites, layout.statement.forms
    ends, levels = np.array([conditions.lower, conditions.upper]), conditions.levels
    types = default_scalar_type, sites.dtype, statement.states[0].dtype
    obstacles = {
        "a continuous control": not levels,
        "an infinite bound": not np.isfinite(ends).all(),
        "a control with components, or in the Real space": sites.width > 1 or sites.is_real,
        "complex numbers": any(np.dtype(each).kind == "c" for each in types),
        "a periodic cell": layout.cells.lattice,
        "a submesh": statement.submeshes.maps,
        "Readings": statement.readings or any(each.readings for each in forms.quantities),
    }
    if obstacle := next((name for name, is_so in obstacles.items() if is_so), None):
        raise NeedsModelError(obstacle)
    try:
        for name, form in forms.named():
            terms_of(layout, form, name)
    except UnsupportedTermError:
        if levels and np.any(levels.distance(*ends) > 1):
            raise NeedsModelError("a function of w that is not affine, on many levels") from None
        secants = Secants(statement, sites)
        secants.move_to(*ends[:, parts.labels])
        return secants.forms()
    return forms

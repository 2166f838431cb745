"""States and objectives from DOLFINx's assembly of the user's forms at each control."""

from functools import partial
from typing import NamedTuple

import numpy as np
import ufl

from dolfinx_mcc.backends.factor import Factor
from dolfinx_mcc.backends.lu import SingularMatrixError
from dolfinx_mcc.equation.evaluation import RELIABLE, evaluate
from dolfinx_mcc.fem.assembling import assembly
from dolfinx_mcc.fem.assembling.integrals import self_contained
from dolfinx_mcc.fem.assembling.plain import PlainForms
from dolfinx_mcc.fem.discretisation import Discretisation
from dolfinx_mcc.fem.judge import Breach, Point
from dolfinx_mcc.fem.modelling.responses import typical_point
from dolfinx_mcc.fem.numbering.cells import CURVED_DEGREE
from dolfinx_mcc.fem.stating.forms import derivatives
from dolfinx_mcc.model import Floats, Ints, Sparse
from dolfinx_mcc.model.arrays import largest, scale_both
from dolfinx_mcc.model.rounding import EPSILON

# The first solves the equation. The second makes the answer rest on the residual alone.
_NEWTON_STEPS = 2


class Examined(NamedTuple):
    """A result's design, solved again.

    Attributes:
        is_solution: Whether the result's state is that of its control.
        error: How far the value may be from the result's by the solver's accuracy.
        noise: How far by the assembly of `J`.
        size: That of the terms of `J`.
    """

    value: float
    is_solution: bool
    breach: Breach | None
    error: float
    noise: float
    size: float


class PlainProblem:
    """Solves the user's forms for one control after another. All methods are collective.

    Attributes:
        state: The values of all degrees of freedom for the last control.
    """

    def __init__(self, source: Discretisation) -> None:
        statement, self._source = source.statement, source
        self._forms = forms = PlainForms(source.layout, statement.forms)
        scalars = source.layout.scalars
        residuals = scalars.equations([*map(self_contained, statement.forms.residuals)])
        self._jacobian = {
            (row, column): forms.parts.form(part)
            for row, residual in enumerate(residuals)
            for column, part in derivatives(residual, scalars.states).items()
        }
        self._prescribed = source.dofs.prescribed()
        self.state, self._on_sites = np.zeros(source.dofs.size), np.zeros(source.sites.size)
        # These only keep the factorisation from comparing across units.
        self._unit, self._equation_unit = source.units
        self._variation = None
        # DOLFINx's facet integrals need ghost cells, which a distributed mesh may not have.
        if source.team.size == 1 and source.cells.has_facet_integrals and not source.sites.is_real:
            w, count = statement.control, len(source.sites.shown(np.zeros(source.sites.width)))
            components = list(np.ndindex(w.ufl_shape))[:count]
            jumps = sum(abs(w("+")[i] - w("-")[i]) for i in components)
            self._variation = forms.parts.form(jumps * ufl.dS(degree=CURVED_DEGREE))

    def objective(self, control: Floats) -> float:
        """Solve for the state, and assemble the objective. Infinite if the solve fails."""
        source, free = self._source, np.flatnonzero(np.isnan(self._prescribed))
        self.state, self._on_sites = np.nan_to_num(self._prescribed), control[source.parts.labels]
        self._forms.move_to(self.state, self._on_sites)
        matrix, lead = assembly.blocked(self._jacobian, source.dofs.spaces), source.runtime().lead
        if not lead(lambda: self._factorise(matrix[free][:, free])):
            return np.inf
        for _ in range(_NEWTON_STEPS):
            residual = self._forms.residual()[free]
            self.state[free] -= lead(partial(self._solve, residual))
            self._forms.move_to(self.state, self._on_sites)
        lead(self._free)
        variation = source.model.variation(control)
        if self._variation is not None:
            variation = assembly.scalar(source.team, self._variation).real
        return self._forms.whole_objective() + source.model.alpha * variation

    def keeps_limits(self) -> bool:
        """Whether the last state does, without any tolerance."""
        return not self._source.judge.breach(self.point, is_strict=True)

    def examined(self, control: Floats, state: Floats) -> Examined:
        """A design beside the state that is claimed for it."""
        source = self._source
        value_error, state_error = source.runtime().lead(partial(_errors, source, control))
        value = self.objective(control)
        is_solution = _is_near(self.state, state, 32 * state_error, source.discrete.forms.fields)
        # Two solutions differ by their rounding, so a limit is judged at the result's own.
        breach = source.judge.breach((state, self._on_sites) if is_solution else self.point)
        return Examined(
            value, is_solution, breach, 32 * value_error, 16 * self.noise(), self.size()
        )

    @property
    def point(self) -> Point:
        """The last state and control."""
        return self.state, self._on_sites

    def noise(self) -> float:
        """How much the assembled `J` jitters when the last state changes in its last digits."""
        values = []
        for step in range(8, -1, -1):
            self._forms.move_to(self.state * (1 + step * EPSILON), self._on_sites)
            values.append(self._forms.whole_objective())
        return float(np.ptp(values))

    def size(self) -> float:
        """How much the assembled `J` changes when the last state is doubled, or set to zero."""
        values = []
        for factor in (0, 2, 1):
            self._forms.move_to(factor * self.state, self._on_sites)
            values.append(self._forms.whole_objective())
        return float(np.abs(np.subtract(values, values[-1])).sum())

    def _factorise(self, matrix: Sparse) -> bool:
        try:
            in_units = scale_both(matrix, 1 / self._equation_unit, self._unit)
            self._factor = Factor(in_units, self._source.model.is_3d)
        except SingularMatrixError:
            return False
        return True

    def _solve(self, residual: Floats) -> Floats:
        return self._unit * self._factor.solve(residual / self._equation_unit)

    def _free(self) -> None:
        """Factors that are spread over the ranks can be freed only while those help."""
        del self._factor


def _errors(source: Discretisation, control: Floats) -> tuple[float, Floats]:
    """How far rounding may move the objective of a control, and each dof."""
    model, all_dofs = source.model, source.discrete.all_dofs
    if (evaluation := evaluate(model, model.frame.own_control(control))) is None:
        return 0.0, all_dofs(np.zeros(model.num_states), lifted=False)
    # Where the loads cancel, the state is only the rounding of that of other controls.
    other = evaluate(model, typical_point(model)[model.num_states :])
    noise = other.state_error if other and other.relative_error <= RELIABLE else 0.0
    state_error = all_dofs(model.frame.unit * (evaluation.state_error + noise), lifted=False)
    return evaluation.value_error, state_error


def _is_near(computed: Floats, claimed: Floats, errors: Floats, fields: Ints) -> bool:
    """Whether two states agree, with each field on its own scale."""
    for field in np.unique(fields):
        own = fields == field
        # An offset must not widen the tolerance, but a single number has no other scale.
        scale = np.ptp(claimed[own]) if own.sum() > 1 else largest(claimed[own])
        tolerance = 1e-6 * scale + 1e-13 * largest(claimed[own])
        if not largest((computed - claimed)[own]) <= tolerance + largest(errors[own]):
            return False
    return True

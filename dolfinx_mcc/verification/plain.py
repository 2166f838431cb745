"""States and objectives by DOLFINx and PETSc alone."""

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.fem.petsc import LinearProblem

from dolfinx_mcc.fem.assembly import scalar
from dolfinx_mcc.fem.cells import CURVED_DEGREE
from dolfinx_mcc.fem.discretisation import Discretisation
from dolfinx_mcc.fem.integrals import self_contained
from dolfinx_mcc.fem.plain import PlainForms
from dolfinx_mcc.model import Floats
from dolfinx_mcc.model.arrays import EPSILON

_DIRECT_SOLVE = {
    "ksp_type": "preonly",
    "pc_type": "lu",
    "pc_factor_mat_solver_type": "mumps",
    "mat_mumps_icntl_14": 200,
}


class PlainProblem:
    """Solves the user's forms for one control after another. All methods are collective."""

    def __init__(self, source: Discretisation) -> None:
        statement, self._source = source.statement, source
        self._forms = forms = PlainForms(statement, source.dofs, source.cells)
        # The solve is one Newton step from zero, with the quadrature of the residual.
        zero = fem.Function(statement.state.function_space)
        residual = ufl.replace(
            self_contained(statement.residual), forms.stand_ins | {statement.state: zero}
        )
        self._solver = LinearProblem(
            ufl.derivative(residual, zero),
            -residual,
            u=forms.state,
            bcs=list(statement.bcs),
            petsc_options_prefix="dolfinx_mcc_verify_",
            petsc_options=_DIRECT_SOLVE,
            **statement.options,
        )
        self._steps, self._variation = fem.Function(source.cells.space), None
        # DOLFINx's facet integrals need ghost cells, which a distributed mesh may not have.
        if source.team.size == 1 and source.cells.has_facet_integrals:
            jumps = abs(ufl.jump(self._steps)) * ufl.dS(degree=CURVED_DEGREE)
            self._variation = fem.form(jumps, **statement.options)

    @property
    def state(self) -> Floats:
        """The values of all degrees of freedom for the last control."""
        return self._source.dofs.values(self._forms.state)

    def objective(self, control: Floats) -> float:
        """Solve for the state, and assemble the objective. Infinite if the solve fails."""
        source, on_cells = self._source, control[self._source.parts.labels]
        self._forms.move_to(np.zeros(source.dofs.size), on_cells)
        source.team.check()
        self._solver.solve()
        if self._solver.solver.getConvergedReason() <= 0:
            return np.inf
        variation = source.model.variation(control)
        if self._variation is not None:
            self._steps.x.array[:] = on_cells[source.cells.of_local]
            variation = scalar(source.team, self._variation)
        return self._forms.objective() + source.model.alpha * variation

    def noise(self) -> float:
        """How much the assembled `J` jitters when the last state changes in its last digits."""
        array = self._forms.state.x.array
        state, values = array.copy(), []
        for step in range(8, -1, -1):
            array[:] = state * (1 + step * EPSILON)
            values.append(self._forms.objective())
        return float(np.ptp(values))

    def violation(self) -> str | None:
        """Which constraint the last control violates, if any."""
        admissible = self._source.model.admissible
        offsets = self._source.discrete.forms.constraint_offsets
        values, slack = self._forms.constraints() - offsets, 2 * admissible.row_slack
        slack += 1e-12 * np.abs(offsets)
        holds = (admissible.row_lower - slack <= values) & (values <= admissible.row_upper + slack)
        return None if holds.all() else f"it violates constraint {np.argmin(holds)}"

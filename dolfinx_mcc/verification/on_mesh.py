"""States and objectives of a large problem, from the user's forms on the distributed mesh."""

from dataclasses import replace

import numpy as np

from dolfinx_mcc.distributed.equation import Equation
from dolfinx_mcc.distributed.evaluator import ACCURACY, Limits
from dolfinx_mcc.distributed.solver import SolverError
from dolfinx_mcc.fem.assembling.integrals import self_contained
from dolfinx_mcc.fem.assembling.plain import PlainForms
from dolfinx_mcc.fem.outline import Outline
from dolfinx_mcc.model import Floats
from dolfinx_mcc.verification.plain import Examined

# A state solves its equation if its residual is below this part of the load.
_SOLVED = 2e-4


class PlainOnMesh:
    """Solves the forms as they were stated, for one control after another. Collective."""

    def __init__(self, outline: Outline) -> None:
        forms = outline.layout.statement.forms.mapped(self_contained)
        self._outline = replace(outline, forms=forms, plain=PlainForms(outline.layout, forms))
        self._equation, self._limits = Equation(self._outline), Limits(outline)
        for system in self._equation.systems:
            system.solver.sees_energy = True

    def destroy(self) -> None:
        """Free the matrices."""
        self._equation.destroy()

    def objective(self, control: Floats) -> float:
        """Solve for the state, and assemble the objective. Infinite if the solve fails."""
        outline = self._outline
        try:
            self._equation.solve(control, is_exact=True)
        except SolverError:
            return np.inf
        jumps = outline.conditions.alpha * outline.admissible.variation(control)
        return outline.plain.whole_objective() + jumps

    def keeps_limits(self) -> bool:
        """Whether the last state does."""
        return self._limits.breach(self._values(), 0.0)[1] is None

    def examined(self, control: Floats, state: Floats) -> Examined:
        """A design by its claimed state, which is then the guess for all solves."""
        equation, outline, is_solution = self._equation, self._outline, True
        outline.plain.move_to(state, control[outline.parts.labels])
        breach = self._limits.breach(self._values(), ACCURACY)[1]
        for system in equation.systems:
            system.field = (
                system.state.x.array[: len(system.field)] - system.lifting
            ) * ~system.is_set
        claimed = [equation.vector(system.residual) * ~system.is_set for system in equation.systems]
        value = self.objective(control)
        for system, residual in zip(equation.systems, claimed, strict=True):
            dot = system.solver.dot
            is_solution &= dot(residual, residual) <= _SOLVED**2 * dot(system.load, system.load)
        is_solution &= np.allclose(state, outline.all_dofs(state[outline.free]), 1e-12, 0)
        size = abs(value) if value < np.inf else 0.0
        return Examined(value, is_solution, breach, 10 * ACCURACY * size, 0.0, size)

    def _values(self) -> Floats:
        plain = self._outline.plain
        return np.array([0.0, *(plain.complex_functional(k).real for k in self._outline.responses)])

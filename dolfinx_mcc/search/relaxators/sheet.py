"""The variable-thickness sheet, for a compliance."""

import numpy as np

from dolfinx_mcc.backends.lu import SingularMatrixError
from dolfinx_mcc.bounds.compliance.sheet import solve_sheet
from dolfinx_mcc.model import Box
from dolfinx_mcc.runtime import Runtime
from dolfinx_mcc.search.branching import Split
from dolfinx_mcc.search.relaxators.stateless import StatelessRelaxator, StatelessSolution
from dolfinx_mcc.search.tree import Node
from dolfinx_mcc.settings import settings


class SheetRelaxator(StatelessRelaxator):
    """One convex problem for each node, which only lets the control be continuous."""

    name = "sheet"

    def supports(self) -> bool:
        """The objective or some responses must be the work of the load."""
        return self.context.sheet is not None

    def relax(self, node: Node, runtime: Runtime) -> StatelessSolution:
        """Solve as accurately as the target needs."""
        return runtime.lead(lambda: self._solve(node.box, runtime))

    def is_hopeless(self) -> bool:
        """Wherever one of many cells is fixed, its neighbours take over the mixture."""
        structure = self.context.sheet
        assert structure is not None
        is_wide = self.context.relative_gap > settings().hopeless_gap_on_mixtures
        is_blind = not (structure.is_complete or self.model.admissible.integer)
        return is_blind or (is_wide and not self.model.has_only_parameters)

    def split(self, node: Node, solution: StatelessSolution) -> Split | None:
        """A continuous control's problem is convex, so no split can raise its bound."""
        is_solved = solution.relaxed is not None and solution.relaxed.converged
        if is_solved and not self.model.admissible.integer:
            return None
        return super().split(node, solution)

    def _solve(self, box: Box, runtime: Runtime) -> StatelessSolution:
        context = self.context
        assert context.sheet is not None
        accuracy = float(np.clip(context.target.relative / 1000, 1e-11, 1e-6))
        # Each digit costs factorisations, and only a continuous gap sees it.
        if self.model.has_large_mesh and self.model.admissible.integer:
            accuracy = max(accuracy, 3e-4)
        if not runtime.clock.allows_solves(3, self.model):
            return self.unsolved(box)
        try:
            sheet = solve_sheet(context.sheet, box, accuracy, context.solvers, runtime.clock)
        except (SingularMatrixError, np.linalg.LinAlgError):
            return self.unsolved(box)
        if context.evidence and context.sheet is context.compliance:
            context.evidence.note_sheet(box, context.sheet, sheet)
        return StatelessSolution(
            sheet.relaxed.bound, sheet.control, None, sheet.tangent, sheet.relaxed, box
        )

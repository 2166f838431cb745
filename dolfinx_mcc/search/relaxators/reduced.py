"""A small dense QP for each node, if a few discrete controls only load the equation."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from dolfinx_mcc.backends.qp import BARRIER
from dolfinx_mcc.bounds.reduced import Reduction, convexified, reduction
from dolfinx_mcc.bounds.relaxed import objective_size, solve_relaxation
from dolfinx_mcc.model import Box
from dolfinx_mcc.runtime import Runtime
from dolfinx_mcc.search.branching import Split, split_by_fraction
from dolfinx_mcc.search.relaxators.base import has_fixed_much
from dolfinx_mcc.search.relaxators.stateless import StatelessRelaxator, StatelessSolution
from dolfinx_mcc.search.tree import Node
from dolfinx_mcc.settings import settings


class ReducedRelaxator(StatelessRelaxator):
    """The cost of a node does not depend on the mesh."""

    name = "reduced QP"

    @cached_property
    def _reduction(self) -> Reduction | None:
        return reduction(self.context.condensation)

    def supports(self) -> bool:
        """The state must be condensed away."""
        model = self.model
        is_few = model.admissible.integer and model.num_free <= settings().reduced_controls
        return is_few and not (model.num_products or self.context.condensation.is_whole)

    def start(self, box: Box, runtime: Runtime) -> Box | None:
        """The box with bounds on its states, if the reduction is far more accurate than needed."""
        found, context = self._reduction, self.context
        most = context.allowed / 10 if context.incumbent.best else np.inf
        if runtime.team.any(found is None or found.error > most) or found is None:
            return None
        states = found.box.state_lower, found.box.state_upper
        return runtime.team.agree(box.with_states(slice(None), *states))

    def relax(self, node: Node, runtime: Runtime) -> StatelessSolution:
        """Convexify on the node's box, and solve."""
        return runtime.lead(lambda: self._solve(node.box, runtime))

    def is_worth_another_round(
        self, before: Node, after: Node, solution: StatelessSolution
    ) -> bool:
        """Fewer free controls can be convexified further."""
        return has_fixed_much(before, after)

    def split(self, node: Node, solution: StatelessSolution) -> Split | None:
        """Controls that only count switches or the like come last."""
        objective, box = self.context.condensation.model.objective, node.box
        is_seen = (objective.magnitudes.sum(axis=1) + np.abs(objective.linear))[1:] > 0
        seen = replace(box, control_upper=np.where(is_seen, box.control_upper, box.control_lower))
        return split_by_fraction(self.model, seen, solution.control) or super().split(
            node, solution
        )

    def _solve(self, box: Box, runtime: Runtime) -> StatelessSolution:
        if (found := self._reduction) is None:  # A resumed search may have no time to condense.
            return self.unsolved(box)
        context, controls = self.context, box.without_state()
        below = convexified(found.model, controls, found.error)
        below = below.with_cuts(controls, np.append(1.0, box.control_centre))
        relaxed = solve_relaxation(
            below,
            controls,
            [name for name in context.solvers if name != BARRIER],
            runtime.clock.for_small_steps(),
            objective_size=objective_size(below, controls, context.incumbent.value),
            cutoff=context.cutoff,
        )
        return StatelessSolution(relaxed.bound, relaxed.control, None, below, relaxed, box)

"""The last resort, where no other relaxation applies."""

import numpy as np

from dolfinx_mcc.enclosures.coupled import energy_estimate
from dolfinx_mcc.model import Box
from dolfinx_mcc.runtime import Runtime
from dolfinx_mcc.search.relaxators.base import NodeSolution, Relaxator
from dolfinx_mcc.search.tree import Node
from dolfinx_mcc.settings import settings


class LeastValueRelaxator(Relaxator[NodeSolution]):
    """The least value of `J`. Branching on it is enumeration."""

    name = "least value"

    def start(self, box: Box, runtime: Runtime) -> Box:
        """If `J` has no least value, the states' energies may still give it one."""
        tree, clock = self.context.tree, runtime.clock.part(settings().time_for_preparation)
        if tree.lower == -np.inf:
            tree.lower = runtime.lead(
                lambda: energy_estimate(self.model, clock, runtime.memory_budget)
            )
        return box

    def relax(self, node: Node, runtime: Runtime) -> NodeSolution:
        """The bound, which knows nothing of the state equation."""
        return NodeSolution(self.context.least_value.on(node.box), node.box.control_centre)

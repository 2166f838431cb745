"""The last resort, where no other relaxation applies."""

from dolfinx_mcc.runtime import Runtime
from dolfinx_mcc.search.relaxators.base import Estimate, Relaxator
from dolfinx_mcc.search.tree import Node


class LeastValueRelaxator(Relaxator[Estimate]):
    """The least value of `J`. Branching on it is enumeration."""

    name = "least value"

    def relax(self, node: Node, runtime: Runtime) -> Estimate:
        """The bound, which knows nothing of the state equation."""
        return Estimate(self.context.least_value.on(node.box), node.box.control_centre)

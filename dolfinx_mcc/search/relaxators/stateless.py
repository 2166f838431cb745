"""Relaxations that replace the objective by one below it that needs no state."""

from dataclasses import dataclass, replace

import numpy as np

from dolfinx_mcc.bounds.certificate import certify
from dolfinx_mcc.bounds.fixing import fix_controls
from dolfinx_mcc.bounds.relaxed import Relaxed
from dolfinx_mcc.model import Box, Model
from dolfinx_mcc.runtime import Runtime
from dolfinx_mcc.search.relaxators.base import NodeSolution, Relaxator
from dolfinx_mcc.search.tree import Node


@dataclass(frozen=True, eq=False)
class StatelessSolution(NodeSolution):
    """A model whose objective lies below the true one in a box, with its relaxation."""

    below: Model | None = None
    relaxed: Relaxed | None = None
    box: Box | None = None


class StatelessRelaxator(Relaxator[StatelessSolution]):
    """What such relaxations share."""

    def shrink(self, node: Node, solution: StatelessSolution, runtime: Runtime) -> Node:
        """Fix the controls whose other values would cost more than the gap."""
        if solution.below is None or (relaxed := solution.relaxed) is None:
            return node
        certificate = relaxed.certificate
        if node.box is not solution.box:
            box = node.box.without_state()
            certificate = certify(solution.below, box, relaxed.multipliers, certificate.centre)
        box = fix_controls(self.model, node.box, certificate, self.context.cutoff)
        return replace(node, bound=max(node.bound, certificate.bound), box=box)

    @staticmethod
    def unsolved(box: Box) -> StatelessSolution:
        """No bound."""
        return StatelessSolution(-np.inf, box.control_centre)

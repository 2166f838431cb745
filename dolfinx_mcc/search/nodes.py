"""The work on one node, with any relaxation."""

from dataclasses import replace

import numpy as np

from dolfinx_mcc.bounds.certificate import certify_control
from dolfinx_mcc.bounds.compliance.sheet import bound_at
from dolfinx_mcc.enclosures.first_bounds import bounds_around, prove_bounds
from dolfinx_mcc.enclosures.propagation import propagated
from dolfinx_mcc.equation.evaluation import evaluate
from dolfinx_mcc.runtime import Clock, OutOfTimeError, Runtime, work
from dolfinx_mcc.search.primal import Primal
from dolfinx_mcc.search.relaxators.base import NodeSolution, Relaxator
from dolfinx_mcc.search.tree import Node


class NodeSolver:
    """Bounds, shrinks and splits nodes, and accounts for all that it discards.

    A node on which the relaxation sees no way forward goes to the one that led before it, if any.

    Attributes:
        pruned_bound: A lower bound on the objective over everything that this rank has discarded.
    """

    def __init__(
        self,
        relaxator: Relaxator,
        primal: Primal,
        pruned_bound: float,
        before: Relaxator | None = None,
    ) -> None:
        self.relaxator, self.pruned_bound, self._before = relaxator, pruned_bound, before
        self._context, self._primal = relaxator.context, primal
        self._cutoff_of_solution = np.inf

    def process(self, node: Node, runtime: Runtime) -> list[Node]:
        """Replace a node by its children, or by itself with a better bound, or by nothing."""
        work.count("node")
        if self._discards(node):
            return []
        if not np.any(node.box.control_width):
            return self._close_leaf(node, runtime)
        node, solution = self.relax(node, runtime)
        if solution.bound < self._context.incumbent.value and not solution.is_enumerated:
            self._primal.near(solution, runtime, thorough=False)
        shrunk = self.shrink(node, solution, runtime)
        if shrunk is None:
            return []
        if self._for(node).is_worth_another_round(node, shrunk, solution):
            return [shrunk]
        return self.split(shrunk, solution, runtime)

    def relax(self, node: Node, runtime: Runtime) -> tuple[Node, NodeSolution]:
        """The node with the relaxation's bound, and all else that the relaxation found."""
        self._cutoff_of_solution, timer = self._context.cutoff, Clock()
        solution = self._for(node).relax(node, runtime)
        self._context.bound_work += timer.spent
        return replace(node, bound=max(node.bound, solution.bound)), solution

    def shrink(self, node: Node, solution: NodeSolution, runtime: Runtime) -> Node | None:
        """The node with what the solution proves about it, or None if it is discarded."""
        if self._discards(node):
            return None
        shrunk = self._for(node).shrink(node, solution, runtime)
        if shrunk.box is not node.box:
            # Near an objective of zero, a better design can raise the cutoff.
            self.pruned_bound = min(
                self.pruned_bound, self._cutoff_of_solution, self._context.cutoff
            )
        return None if shrunk.box.is_empty or self._discards(shrunk) else shrunk

    def split(self, node: Node, solution: NodeSolution, runtime: Runtime) -> list[Node]:
        """The children that survive what their parent's solution proves."""
        if not np.any(node.box.control_width):
            return [node]
        split = None if self._is_resolved(node) else self._for(node).split(node, solution)
        if split is None and self._before and not node.is_handed_back:
            return [replace(node, depth=node.depth + 1, start=None, is_handed_back=True)]
        if split is None:
            self.pruned_bound = min(self.pruned_bound, node.bound)
            return []
        children = (replace(node, box=box, depth=node.depth + 1) for box in split.parts(node.box))
        kept = (self.shrink(child, solution, runtime) for child in children)
        admissible = self._context.model.admissible
        parts = (replace(part, box=propagated(admissible, part.box)) for part in kept if part)
        return [part for part in parts if not part.box.is_empty]

    def _for(self, node: Node) -> Relaxator:
        return self._before if self._before and node.is_handed_back else self.relaxator

    def _discards(self, node: Node) -> bool:
        """Whether a node's bound reaches the cutoff. If so, the pruned bound accounts for it."""
        if node.bound >= self._context.cutoff:
            self.pruned_bound = min(self.pruned_bound, node.bound)
        return node.bound >= self._context.cutoff

    def _is_resolved(self, node: Node) -> bool:
        """Whether a continuous box is as near to the best design as rounding lets it come."""
        best, is_integer = self._context.incumbent.best, self._context.model.admissible.integer
        return bool(best and not is_integer and best.value - node.bound <= best.resolution)

    def _close_leaf(self, node: Node, runtime: Runtime) -> list[Node]:
        """Bound a single control. Its adjoint is the best multiplier, so no solver is needed."""
        model, control = self._context.model, node.box.control_lower
        if model.admissible.violation(control):
            return []
        evaluation = evaluate(model, control)
        self._context.incumbent.accept(evaluation, "branching")
        bound = -np.inf
        if evaluation and model.responses and (structure := self._context.compliance):
            bound = bound_at(structure, control, evaluation.state)
        if evaluation and node.box.has_states:
            bound = max(bound, certify_control(model, node.box, evaluation))
        # A box for many controls can be so wide that rounding over it keeps the gap open.
        if max(bound, node.bound) < self._context.cutoff and evaluation:
            near = bounds_around(evaluation)
            bound = max(bound, certify_control(model, near, evaluation)) if near else bound
        if max(bound, node.bound) < self._context.cutoff:
            try:
                own = prove_bounds(model.with_control_bounds(control, control), runtime)
            except OutOfTimeError:
                return [node]
            if evaluation and own:
                bound = max(bound, certify_control(model, own, evaluation))
            elif bound == -np.inf:
                bound = self._for(node).relax(node, runtime).bound
        self.pruned_bound = min(self.pruned_bound, max(bound, node.bound))
        return []

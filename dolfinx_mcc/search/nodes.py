"""The work on one node of the search tree."""

from dataclasses import dataclass, replace

import numpy as np

from dolfinx_mcc.bounds.certificate import Certificate, certify, no_multipliers
from dolfinx_mcc.bounds.relaxed import Relaxed, objective_size, solve_relaxation
from dolfinx_mcc.enclosures.cutoff import CutoffTightener
from dolfinx_mcc.equation.evaluation import evaluate
from dolfinx_mcc.model import Box
from dolfinx_mcc.runtime import Runtime
from dolfinx_mcc.search.branching import choose_split
from dolfinx_mcc.search.incumbent import Incumbent
from dolfinx_mcc.search.target import Target


@dataclass(frozen=True, eq=False)
class Node:
    """A box, and a proved bound on the objective of the admissible controls in it."""

    bound: float
    box: Box
    depth: int = 0

    def __lt__(self, other: "Node") -> bool:
        return (self.bound, -self.depth) < (other.bound, -other.depth)


class NodeSolver:
    """Bounds, tightens and splits nodes.

    Attributes:
        floor: A lower bound on the objective over everything that was discarded.
        root: The box against which the widths of intervals are judged.
    """

    def __init__(
        self, incumbent: Incumbent, target: Target, solvers: list[str], root: Box, floor: float
    ) -> None:
        self.model, self.incumbent, self.target = incumbent.model, incumbent, target
        self.root, self.floor = root, floor
        self._solvers = solvers
        self._tightener: CutoffTightener | None = None
        self._calls = 0

    @property
    def cutoff(self) -> float:
        """The value from which on controls are discarded."""
        return self.target.cutoff(self.incumbent.best)

    def process(self, node: Node, runtime: Runtime) -> list[Node]:
        """Replace a node by its children, or by itself with a better bound, or by nothing."""
        if self.discards(node):
            return []
        if not np.any(node.box.control_width):
            self._close_leaf(node, runtime)
            return []
        relaxed = self.relax(node, runtime)
        if relaxed.bound < self.incumbent.value:
            self.incumbent.offer_near(relaxed.control, runtime.clock, thorough=False)
        if relaxed.bound < self.cutoff:
            if self._calls % 16 == 0:
                self.prepare(node.box, relaxed, runtime)
            self._calls += 1
        tightened = self.tighten(node, relaxed)
        if tightened is None:
            return []
        if self.is_worth_another_round(node, tightened):
            return [tightened]
        return self.split(tightened, relaxed)

    def relax(self, node: Node, runtime: Runtime) -> Relaxed:
        """Solve the relaxation as accurately as the target needs."""
        size = objective_size(self.model, node.box, self.incumbent.value)
        wanted = (
            1e-3 * self.target.allowed(self.incumbent.best) / size if self.incumbent.best else 1e-7
        )
        return solve_relaxation(
            self.model,
            node.box,
            self._solvers,
            runtime.clock,
            objective_size=size,
            accuracy=float(np.clip(wanted, 1e-10, 1e-5)),
            cutoff=self.cutoff,
        )

    def prepare(self, box: Box, relaxed: Relaxed, runtime: Runtime) -> None:
        """Set up cutoff tightening for boxes like this one. Collective."""
        self._tightener = self._tightener or CutoffTightener(self.model, relaxed.control)
        self._tightener.prepare(box, relaxed.certificate, self.cutoff, runtime)

    def tighten(self, node: Node, relaxed: Relaxed) -> Node | None:
        """The node with what the multipliers prove about it, or None if it is discarded."""
        certificate = self._certify(node.box, relaxed)
        node = replace(node, bound=max(node.bound, certificate.bound))
        if self.discards(node):
            return None
        if self._tightener is None:
            return node
        self.floor = min(self.floor, self.cutoff)
        box = self._tightener.tighten(node.box, certificate, self.cutoff)
        return None if box.is_empty else replace(node, box=box)

    def is_worth_another_round(self, before: Node, after: Node) -> bool:
        """Whether tightening has shrunk the envelopes so much that a new solve beats a split."""
        return self._envelope_volume(after.box) < 0.7 * self._envelope_volume(before.box)

    def split(self, node: Node, relaxed: Relaxed) -> list[Node]:
        """The children that survive tightening with their parent's multipliers."""
        split = choose_split(self.model, node.box, relaxed, self.root)
        if split is None or self._is_within_solver_error(node, relaxed):
            if not np.any(node.box.control_width):
                return [node]
            self.floor = min(self.floor, node.bound)
            return []
        children = (Node(node.bound, box, node.depth + 1) for box in split.parts(node.box))
        return [kept for child in children if (kept := self.tighten(child, relaxed))]

    def discards(self, node: Node) -> bool:
        """Whether a node's bound reaches the cutoff. If so, the floor accounts for it."""
        if node.bound >= self.cutoff:
            self.floor = min(self.floor, node.bound)
        return node.bound >= self.cutoff

    def _is_within_solver_error(self, node: Node, relaxed: Relaxed) -> bool:
        """Whether the gap that is left is too small for any split of a continuous box to close."""
        best = self.incumbent.best
        if self.model.admissible.integer or best is None:
            return False
        error = abs(self.model.value(relaxed.state, relaxed.control) - relaxed.bound)
        by_solver = min(4 * error, 1e-8 * abs(node.bound)) if relaxed.converged else 0.0
        return best.value - node.bound <= max(by_solver, best.resolution)

    def _certify(self, box: Box, relaxed: Relaxed) -> Certificate:
        if relaxed.bound == np.inf:
            return relaxed.certificate
        return certify(self.model, box, relaxed.multipliers, relaxed.certificate.centre)

    def _envelope_volume(self, box: Box) -> float:
        model = self.model
        return float(np.sum(model.products(box.state_width, box.control_width * model.volumes)))

    def _close_leaf(self, node: Node, runtime: Runtime) -> None:
        """Bound a single control. Its adjoint is the best multiplier, so no solver is needed."""
        model, control = self.model, node.box.control_lower
        if model.admissible.violation(control):
            return
        evaluation = evaluate(model, control)
        self.incumbent.accept(evaluation)
        if evaluation is None:
            bound = self.relax(node, runtime).bound
        else:
            costs = model.coupling.T @ evaluation.adjoint
            multipliers = replace(
                no_multipliers(model),
                adjoint=evaluation.adjoint,
                transfer=costs * control[model.product_control],
                flow=model.alpha * model.variation.weight * np.sign(model.variation.jumps(control)),
            )
            centre = np.concatenate([evaluation.state, control])
            bound = certify(model, node.box, multipliers, centre).bound
        self.floor = min(self.floor, max(bound, node.bound))

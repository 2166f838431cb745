"""The root of the tree, on which all ranks work together."""

import numpy as np

from dolfinx_mcc.runtime import Runtime
from dolfinx_mcc.search.context import Context
from dolfinx_mcc.search.nodes import NodeSolver
from dolfinx_mcc.search.primal import Primal
from dolfinx_mcc.search.stopping import Status, Termination
from dolfinx_mcc.search.tree import Node
from dolfinx_mcc.settings import settings


class Root:
    """Relaxes and shrinks the root while that pays, and then splits it.

    Attributes:
        last: The root as it was last split, and the pruned bound at that time.
    """

    def __init__(
        self, context: Context, primal: Primal, termination: Termination, runtime: Runtime
    ) -> None:
        self._context, self._primal, self._termination, self._runtime = (
            context,
            primal,
            termination,
            runtime,
        )
        self.last: tuple[Node, float] | None = None

    def work_on(self, node: Node, solver: NodeSolver, *, has_successor: bool) -> Status | None:
        """Work on a root whose rest is covered by the solver's pruned bound. Collective.

        If another relaxation has a tree already, this one replaces it only with a better bound.
        If a successor waits, this one gives up on a gap that it has no hope to close.
        """
        context, runtime, relaxator = self._context, self._runtime, solver.relaxator
        tree, team = context.tree, runtime.team
        to_beat = None if tree.method == relaxator.name else tree.lower
        status, stalled, improved, is_new = None, False, False, True

        def publish(nodes: list[Node], *, counts_nodes: bool = False) -> Status | None:
            solver.pruned_bound = min(team.gather(solver.pruned_bound))
            if to_beat is None:
                tree.open, tree.pruned_bound, tree.method = (
                    sorted(nodes),
                    solver.pruned_bound,
                    relaxator.name,
                )
            return self._termination.check(counts_nodes=counts_nodes)

        while not (status or stalled) and np.any(node.box.control_width):
            node, solution = solver.relax(node, runtime)
            tree.nodes, is_new = tree.nodes + is_new, False
            if to_beat is not None and solution.bound > to_beat:
                to_beat = None
            # The heuristics should see the new gap. On a large mesh they are too dear to run idly.
            is_over = publish([node]) and context.model.has_large_mesh
            if solution.bound < np.inf and not is_over:
                self._primal.near(solution, runtime, thorough=True)
            if (status := publish([node])) or (
                has_successor and team.agree(relaxator.is_hopeless())
            ):
                break
            shrunk = solver.shrink(node, solution, runtime)
            if shrunk is None:
                to_beat = None
                return publish([])
            stalled = not team.agree(relaxator.is_worth_another_round(node, shrunk, solution))
            # A relaxation with samples has had its designs improved all along, and the last few
            # controls of a field are sooner enumerated.
            left = np.count_nonzero(shrunk.box.control_width)
            is_nearly_fixed = (
                left <= settings().enumerated_switches_if_dear < context.model.num_free
            )
            if stalled and not (improved or is_nearly_fixed) and solution.samples is None:
                cutoff, improved = context.cutoff, True
                context.improve()
                stalled = team.agree(cutoff - context.cutoff < 0.1 * (cutoff - solution.bound))
            node, nodes = shrunk, [shrunk]
            if stalled and to_beat is None:
                self.last = node, solver.pruned_bound
                nodes = team.agree(solver.split(node, solution, runtime.alone()))
            status = publish(nodes, counts_nodes=stalled)
        return status

"""The course of a search: a first design, the root, and then epochs of branching."""

from collections.abc import Callable

import numpy as np

from dolfinx_mcc.bounds.compliance.sheet import proves_impossible
from dolfinx_mcc.bounds.evidence import Evidence
from dolfinx_mcc.model import Box
from dolfinx_mcc.runtime import OutOfTimeError, Runtime
from dolfinx_mcc.search import relaxators
from dolfinx_mcc.search.context import Context
from dolfinx_mcc.search.epochs import Epochs
from dolfinx_mcc.search.incumbent import Incumbent
from dolfinx_mcc.search.nodes import NodeSolver
from dolfinx_mcc.search.primal import Primal
from dolfinx_mcc.search.relaxators.base import Obstacle, Relaxator
from dolfinx_mcc.search.relaxators.least_value import LeastValueRelaxator
from dolfinx_mcc.search.root import Root
from dolfinx_mcc.search.stalling import StallDetector
from dolfinx_mcc.search.stopping import Status, Termination
from dolfinx_mcc.search.target import Target
from dolfinx_mcc.search.tree import Node, Tree
from dolfinx_mcc.settings import settings


class Search:
    """Closes the gap between an incumbent and a tree. All methods are collective.

    Args:
        incumbent: It holds the model, and may hold a design.
        tree: A new one, or that of an earlier search.
        target: The gap to reach.
        solvers: The QP solvers, in the order in which to try them.
        runtime: The ranks and the limits.
        node_limit: The most nodes that this search may process.
        on_sync: Is called whenever all ranks hold the same valid tree.
        seed: For all random choices.
        evidence: Collects what a certificate needs, if one is wanted.
    """

    def __init__(
        self,
        incumbent: Incumbent,
        tree: Tree,
        target: Target,
        solvers: list[str],
        runtime: Runtime,
        node_limit: float = np.inf,
        on_sync: Callable[[], None] = lambda: None,
        seed: int = 0,
        evidence: Evidence | None = None,
    ) -> None:
        context = Context(
            incumbent,
            tree,
            target,
            solvers,
            lambda: self._primal.improve(runtime),
            runtime.clock,
            seed,
            runtime.team.agree(
                runtime.clock.allows_solves(settings().solves_to_condense, incumbent.model)
            ),
            evidence,
            runtime.team.rank,
        )
        self._runtime, self._context = runtime, context
        self.termination = Termination(context, runtime, node_limit, on_sync)
        self._primal = Primal(context, runtime, self.termination.report)
        self._root = Root(context, self._primal, self.termination, runtime)
        every: list[Relaxator] = [
            k(context) for k in settings().relaxators or relaxators.RELAXATORS
        ]
        self._relaxators = [relaxator for relaxator in every if settings().uses(relaxator.name)]
        self._untried = self._relaxators.copy()

    def run(self) -> Status:
        """Search until the target or a limit is reached."""
        context, tree, termination = self._context, self._context.tree, self.termination
        model, ranks = context.model, self._runtime.team.size
        termination.log.begin(
            model.num_states, model.admissible, f"{model.num_products} products", ranks
        )
        box = context.incumbent.assumed or model.unbounded_box()
        tree.lower = max(tree.lower, min(context.least_value.on(box), context.incumbent.value))
        # A field's first design is followed by the root, to say early if there is no bound.
        for _ in (opening := self._primal.begin(self._runtime)):
            if not model.has_few_controls:
                break
        # A tree that was pruned for a wider target cannot prove this one.
        is_usable = tree.pruned_bound >= context.incumbent.value - context.allowed
        solver = (self._resume() if is_usable else None) or self._new_root(box)
        if self._is_without_relaxation:
            self._warn()
        termination.report()
        for _ in opening if tree.open or tree.pruned_bound < np.inf else ():
            pass
        status = termination.check()
        if status is None:
            assert solver is not None
            status = self._branch(solver)
        termination.log.end(status, len(tree.open))
        return status

    @property
    def _has_successor(self) -> bool:
        """Whether another relaxation waits. The last is a last resort, for which none gives up."""
        return len(self._untried) > 1

    def _resume(self) -> NodeSolver | None:
        """The relaxation that made the tree. Those before it have been tried."""
        tree, names = self._context.tree, [relaxator.name for relaxator in self._untried]
        if tree.method not in names:
            return None
        place = names.index(tree.method)
        # An earlier one may need the enclosure, and none means that it did not apply.
        earlier = (r for r in self._untried[:place][::-1] if self._runtime.team.agree(r.supports()))
        before = next(earlier, None) if tree.enclosure else None
        leader, *self._untried = self._untried[place:]
        return NodeSolver(leader, self._primal, tree.pruned_bound, before)

    def _new_root(self, box: Box) -> NodeSolver | None:
        """Make a new root with the first relaxation that applies, unless the search is over."""
        context, tree = self._context, self._context.tree
        tree.open, tree.pruned_bound = [], -np.inf
        has_control = self._runtime.team.any(context.incumbent.start is not None)
        if not (has_control or context.model.admissible.is_box):
            self._settle_feasibility()
        if context.incumbent.best is None and context.model.responses.has_limits:
            clock = self._runtime.clock.part(settings().time_for_preparation)
            if self._runtime.lead(lambda: proves_impossible(context.model, context.solvers, clock)):
                tree.pruned_bound = np.inf
        while (
            tree.pruned_bound < np.inf
            and context.gap > context.allowed
            and not self._runtime.must_stop()
        ):
            if first := self._start(relaxator := self._untried.pop(0), box):
                tree.open = [Node(tree.lower, first)]
                tree.pruned_bound, tree.method = np.inf, relaxator.name
                return NodeSolver(relaxator, self._primal, tree.pruned_bound)
        return None

    def _start(self, relaxator: Relaxator, box: Box) -> Box | None:
        tree = self._context.tree
        if not self._runtime.team.agree(relaxator.supports()):
            return None
        try:
            first = relaxator.start(box, self._runtime)
        except OutOfTimeError:
            return None
        if first and first.has_states and not (tree.open and tree.enclosure):
            tree.enclosure = first
        return first

    def _is_design_the_only_hope(self) -> bool:
        """A few nodes cannot move a wide gap on a large mesh, nor an infinite one on any."""
        model, gap = self._context.model, self._context.relative_gap
        is_stuck = model.has_large_mesh and gap > settings().wide_gap
        is_stuck = (is_stuck or self._context.tree.lower == -np.inf) and not model.has_few_controls
        return (is_stuck or self._is_without_relaxation) and self._primal.may_improve

    @property
    def _is_without_relaxation(self) -> bool:
        """Whether only enumeration is left, and there are too many controls for that."""
        context = self._context
        is_last = context.tree.method == LeastValueRelaxator.name and bool(context.tree.open)
        return is_last and not context.model.has_only_parameters

    @property
    def _obstacle(self) -> Obstacle:
        found = filter(None, (each.obstacle for each in self._relaxators))
        return next(found, Obstacle("no relaxation applies", "no_bound"))

    def _warn(self) -> None:
        is_finite = self._context.tree.lower > -np.inf
        what = "Only a crude lower bound" if is_finite else "No lower bound"
        self.termination.log.warn(f"{what} can be proved: {self._obstacle.reason}.")

    def _settle_feasibility(self) -> None:
        """Find any admissible control or prove that there is none, on a model without a state."""
        context = self._context
        if context.model.is_stateless:
            return
        finder = Incumbent(context.model.without_state())
        nodes = min(self.termination.nodes_left, settings().nodes_for_feasibility)
        search = Search(finder, Tree(), Target(0.0, 1.0), context.solvers, self._runtime, nodes)
        search.termination.log.is_silent = True
        if search.run() == "infeasible":
            context.tree.pruned_bound = np.inf
        elif finder.best:
            context.incumbent.offer(finder.best.control, "branching")

    def _branch(self, solver: NodeSolver) -> Status:
        """Branch with one relaxation, and try the next one whenever the gap closes too slowly."""
        context, tree, runtime = self._context, self._context.tree, self._runtime
        status, epochs = None, Epochs(context, self._primal, runtime)
        if tree.is_at_root and not self._is_without_relaxation:
            status = self._root.work_on(tree.open[0], solver, has_successor=self._has_successor)
        stalling = StallDetector(context, runtime)
        while status is None:
            has_given_up = (
                tree.is_at_root
                and self._has_successor
                and runtime.team.agree(solver.relaxator.is_hopeless())
            )
            if not (has_given_up or (self._untried and stalling.has_stalled())):
                if runtime.team.agree(self._is_design_the_only_hope()):
                    self._primal.improve(
                        runtime, max(runtime.clock.spent / 10, 4 * settings().least_primal_work)
                    )
                elif self._is_without_relaxation:
                    return self._obstacle.status
                else:
                    epochs.run(solver, self.termination.nodes_left)
                status = self.termination.check()
                continue
            whole = Node(-np.inf, tree.enclosure or context.model.unbounded_box())
            node, pruned_bound = self._root.last or (whole, np.inf)
            box = self._start(relaxator := self._untried.pop(0), node.box)
            while not box and self._has_successor:
                box = self._start(relaxator := self._untried.pop(0), node.box)
            if box:
                rival = NodeSolver(relaxator, self._primal, pruned_bound, before=solver.relaxator)
                status = self._root.work_on(
                    Node(node.bound, box), rival, has_successor=self._has_successor
                )
                solver = rival if tree.method == relaxator.name else solver
                stalling = StallDetector(context, runtime)
        return status

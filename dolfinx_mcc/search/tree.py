"""Best-first branch and bound. Every rank holds the tree, and the ranks share its open nodes."""

import heapq
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Literal

import numpy as np

from dolfinx_mcc.enclosures.first_bounds import bounds_below, prove_bounds
from dolfinx_mcc.enclosures.tightening import Tightener
from dolfinx_mcc.model import Box
from dolfinx_mcc.runtime import Clock, OutOfTimeError, Runtime
from dolfinx_mcc.search.incumbent import Incumbent
from dolfinx_mcc.search.log import Progress, SearchLog
from dolfinx_mcc.search.nodes import Node, NodeSolver
from dolfinx_mcc.search.target import Target

type Status = Literal[
    "optimal",
    "infeasible",
    "time_limit",
    "node_limit",
    "memory_limit",
    "precision_limit",
    "interrupted",
]

# Between two exchanges a rank works on about this many nodes, so that little time goes to waiting.
_NODES_PER_TURN = 8
# The local solvers get at most this much time for each second of branching.
_LOCAL_SHARE = 0.3
# Policy iteration takes work in proportion to states × products, so it is kept for small models.
_POLICY_WORK = 2e7


@dataclass(eq=False)
class Tree:
    """All that a search has proved.

    Attributes:
        open: The nodes that remain, as a heap.
        floor: A lower bound over all that lies in no open node.
        lower: The best lower bound so far.
        envelope: The first box. It holds the state of every control as good as the incumbent.
        nodes: How many were processed.
        history: The bounds over time.
    """

    open: list[Node] = field(default_factory=list)
    floor: float = -np.inf
    lower: float = -np.inf
    envelope: Box | None = None
    nodes: int = 0
    history: list[Progress] = field(default_factory=list)


class Search:
    """Closes the gap between an incumbent and a tree. All methods are collective.

    Args:
        incumbent: It holds the model, and may hold a design.
        tree: A new one, or that of an earlier search.
        target: The gap to reach.
        solvers: The QP solvers, in the order in which to try them.
        runtime: The ranks and the limits.
        node_limit: The most nodes that this search may process.
        on_turn: Is called whenever all ranks hold the same valid tree.
    """

    def __init__(
        self,
        incumbent: Incumbent,
        tree: Tree,
        target: Target,
        solvers: list[str],
        runtime: Runtime,
        node_limit: float = np.inf,
        on_turn: Callable[[], None] = lambda: None,
    ) -> None:
        self.model, self.incumbent, self.tree, self.target = (
            incumbent.model,
            incumbent,
            tree,
            target,
        )
        self._solvers, self._runtime, self._on_turn = solvers, runtime, on_turn
        self._last_node = tree.nodes + node_limit
        self._log = SearchLog(tree.history, runtime)
        self._search_time = self._local_time = self._node_time = 0.0

    def run(self) -> Status:
        """Search until the target or a limit is reached."""
        self._log.begin(self.model)
        self._find_first_design()
        tree = self.tree
        # A tree that was pruned for a wider target cannot prove this one.
        if tree.envelope is None or tree.floor < self.incumbent.value - self._allowed:
            tree.open, tree.floor = [], -np.inf
            if not self._is_closed():
                self._plant()
        status = self._end_turn()
        if tree.envelope is not None and status is None:
            solver = NodeSolver(
                self.incumbent, self.target, self._solvers, tree.envelope, tree.floor
            )
            if len(tree.open) == 1 and tree.open[0].depth == 0:
                status = self._work_on_root(solver)
            while status is None:
                self._take_turn(solver)
                status = self._end_turn()
        assert status is not None
        self._log.end(status, len(tree.open))
        return status

    @property
    def _allowed(self) -> float:
        return self.target.allowed(self.incumbent.best)

    def _is_closed(self) -> bool:
        return self.incumbent.value - self.tree.lower <= self._allowed

    def _find_first_design(self) -> None:
        admissible, clock, team = self.model.admissible, self._runtime.clock, self._runtime.team
        incumbent = self.incumbent
        if team.rank == 0:
            for control in (admissible.centre, admissible.lower, admissible.upper):
                if not (incumbent.best and clock.expired):
                    incumbent.offer(control)
            if incumbent.best is None:
                incumbent.offer_repaired(
                    admissible.centre, clock.at_most(max(10, clock.remaining / 4))
                )
        incumbent.merge(team)

    def _plant(self) -> None:
        """Make the root node from proved or assumed state bounds."""
        model, runtime, tree = self.model, self._runtime, self.tree
        try:
            box = (
                None
                if runtime.must_stop()
                else self.incumbent.assumed or prove_bounds(model, runtime)
            )
            box = box or (None if runtime.must_stop() else self._bounds_from_objective())
        except OutOfTimeError:
            return
        if box is not None:
            tightener = Tightener(model, box, runtime, tolerance=1e-4, max_rounds=8)
            if not tightener.by_sweeps() and model.num_states * model.num_products <= _POLICY_WORK:
                tightener.by_policies(rounds=2)
            tree.envelope = tightener.box
            tree.open, tree.floor = [Node(tree.lower, tightener.box)], np.inf

    def _bounds_from_objective(self) -> Box | None:
        model, runtime, incumbent = self.model, self._runtime, self.incumbent
        if incumbent.best is None and not model.admissible.is_box:
            # Settle whether any control is admissible, on a model that has no state to bound.
            finder = Incumbent(model.without_state())
            search = Search(
                finder, Tree(), Target(0.0, 1.0), self._solvers, runtime, self._last_node
            )
            search._log.is_silent = True
            if search.run() == "infeasible":
                self.tree.floor = np.inf
            if finder.best is None:
                return None
            incumbent.offer(finder.best.control)
        # Controls at random get past any resonance that the first ones hit.
        fractions = np.random.default_rng(0).uniform(size=(8, model.num_controls))
        for fraction in fractions:
            if not runtime.clock.expired:
                incumbent.offer(
                    (1 - fraction) * model.admissible.lower + fraction * model.admissible.upper
                )
        self._improve()
        box = bounds_below(model, incumbent.value, runtime) if incumbent.best else None
        if box is None:
            raise ValueError(
                "No bounds on the state can be proved: the control bounds may admit a singular "
                "operator, and J does not bound the state on the whole mesh. Narrow the control "
                "bounds, or pass state_bounds."
            )
        return box

    def _work_on_root(self, solver: NodeSolver) -> Status | None:
        """Relax and tighten the root while that pays, with the adjoint solves shared."""
        tree, runtime, team = self.tree, self._runtime, self._runtime.team
        status, first, improved = None, True, False
        while status is None and np.any(tree.open[0].box.control_width):
            node = tree.open[0]
            relaxed = team.on_first(partial(solver.relax, node, runtime))
            tree.nodes += first
            tree.open = [replace(node, bound=max(node.bound, relaxed.bound))]
            if team.rank == 0 and relaxed.bound < np.inf:
                self.incumbent.offer_near(relaxed.control, runtime.clock, thorough=True)
            self.incumbent.merge(team)
            if status := self._end_turn(counts_nodes=False):
                break
            solver.prepare(node.box, relaxed, runtime)
            tightened = team.on_first(partial(solver.tighten, node, relaxed))
            stalled = tightened is not None and not solver.is_worth_another_round(node, tightened)
            stalled = team.agree(stalled)
            if stalled and not improved:
                cutoff, improved = solver.cutoff, True
                self._improve()
                stalled = team.agree(cutoff - solver.cutoff < 0.1 * (cutoff - relaxed.bound))
            tree.open, first = [tightened] if tightened else [], False
            if stalled:
                tree.open = sorted(team.on_first(partial(solver.split, tree.open[0], relaxed)))
            tree.floor = solver.floor = min(team.gather(solver.floor))
            status = self._end_turn(counts_nodes=stalled)
            if stalled:
                break
        return status

    def _take_turn(self, solver: NodeSolver) -> None:
        """Deal out the best nodes, let each rank search below its own for a while, and merge."""
        tree, runtime, team = self.tree, self._runtime, self._runtime.team
        left = self._last_node - tree.nodes
        is_crowded = team.size > 1 and len(tree.open) >= 2 * team.size
        count = int(min(len(tree.open), team.size * (_NODES_PER_TURN if is_crowded else 1), left))
        mine = [heapq.heappop(tree.open) for _ in range(count)][team.rank :: team.size]
        quota = max(np.floor(left / team.size), 1) if is_crowded else 1

        # Now and then rank 0 starts its turn with the local solvers, and the turn is longer.
        credit = _LOCAL_SHARE * self._search_time - self._local_time
        is_due = self.incumbent.may_improve and credit > max(0.5, self._local_time / 2)
        descent_time = team.agree(credit * is_due)
        length = max((_NODES_PER_TURN - 0.5) * self._node_time, descent_time / 2)
        turn, done = Clock(), 0
        if team.rank == 0 and descent_time:
            self._descend(descent_time)
        descended = turn.elapsed
        while mine and done < quota and not runtime.clock.expired:
            for child in solver.process(heapq.heappop(mine), runtime.alone()):
                heapq.heappush(mine, child)
            done += 1
            if turn.elapsed > length:
                break
        nodes, counts, times, floors = zip(
            *team.gather((mine, done, turn.elapsed - descended, solver.floor)), strict=True
        )
        for node in (node for part in nodes for node in part):
            heapq.heappush(tree.open, node)
        tree.nodes += sum(counts)
        tree.floor = solver.floor = min(floors)
        self._node_time = sum(times) / max(sum(counts), 1)
        self._search_time += max(times)
        self.incumbent.merge(team)

    def _improve(self) -> None:
        """Run the local solvers for half as long as the search has taken so far."""
        clock, team = self._runtime.clock, self._runtime.team
        if team.rank == 0:
            self._descend(min(max(clock.elapsed / 2, 0.5), clock.remaining / 2))
        self.incumbent.merge(team)

    def _descend(self, seconds: float) -> None:
        clock = self._runtime.clock.at_most(seconds)
        self.incumbent.improve(clock, max(self.target.relative / 100, 1e-10))
        self._local_time += clock.elapsed

    def _end_turn(self, *, counts_nodes: bool = True) -> Status | None:
        """Update the bounds, and return a status if the search is over."""
        tree, upper, runtime = self.tree, self.incumbent.value, self._runtime
        while tree.open and tree.open[0].bound == np.inf:
            tree.open.pop()
        least_open = tree.open[0].bound if tree.open else np.inf
        tree.lower = min(max(tree.lower, min(tree.floor, least_open)), upper)
        self._log.record(tree.nodes, len(tree.open), tree.lower, upper)
        self._on_turn()

        reason = runtime.stop_reason()
        node_size = 16 * (self.model.num_states + self.model.num_controls)
        endings: dict[Status, bool] = {
            "infeasible": tree.lower == np.inf,
            "optimal": self._is_closed(),
            "interrupted": reason == "interrupted",
            "time_limit": reason == "time_limit",
            "precision_limit": not tree.open and tree.envelope is not None,
            "node_limit": tree.envelope is None or (counts_nodes and tree.nodes >= self._last_node),
            "memory_limit": len(tree.open) * node_size > runtime.memory_budget / 2,
        }
        return runtime.team.agree(
            next((status for status, is_so in endings.items() if is_so), None)
        )

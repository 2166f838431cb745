"""The semidefinite bound, from the parent's point and multipliers at each node."""

import logging
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from dolfinx_mcc.backends.factor import is_positive_definite
from dolfinx_mcc.bounds.semidefinite.bound import SemidefiniteBound
from dolfinx_mcc.bounds.semidefinite.by_low_rank import Effort
from dolfinx_mcc.bounds.semidefinite.outcome import Outcome
from dolfinx_mcc.bounds.semidefinite.scales import Known
from dolfinx_mcc.bounds.semidefinite.start import Start
from dolfinx_mcc.model import Box
from dolfinx_mcc.model.arrays import scale_rows
from dolfinx_mcc.runtime import Clock, OutOfTimeError, Runtime
from dolfinx_mcc.search.branching import Split, split_at, split_by_fraction
from dolfinx_mcc.search.context import Context
from dolfinx_mcc.search.relaxators.base import NodeSolution, Obstacle, Relaxator, has_fixed_much
from dolfinx_mcc.search.tree import Node
from dolfinx_mcc.settings import settings

logger = logging.getLogger("dolfinx_mcc")

_RESONANT = (
    "a mixture of designs may resonate, since the material that the control adds has no loss, or "
    "less than a matched layer gains. Give it some loss, or narrow the control's bounds"
)
_FALLS_APART = (
    "a design may fall apart, and its state then grows almost without limit. A stiffer void or "
    "narrower bounds would help"
)
_SHORT_TRY = ". The search for a proof got a tenth of the time, so a longer time_limit may help too"


@dataclass(frozen=True, eq=False)
class _Memory:
    start: Start
    bound: float
    idle: int


@dataclass(frozen=True, eq=False)
class _Solution(NodeSolution):
    outcome: Outcome | None = None
    memory: _Memory | None = None


class SemidefiniteRelaxator(Relaxator[_Solution]):
    """A low-rank solver and one proof for each node. It needs no bounds on the states."""

    name = "semidefinite"

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        self._latest: Start | None = None
        self._last_work = 0.0

    @cached_property
    def _bound(self) -> SemidefiniteBound:
        context = self.context
        return SemidefiniteBound(
            self.model, context.compliance, context.seed, context.condensation, context.evidence
        )

    def start(self, box: Box, runtime: Runtime) -> Box | None:
        """The box, if the bound fits the time and the memory, and promises to be finite."""
        context, team = self.context, runtime.team
        if not team.agree(self._bound.has_time_to_start(runtime.clock)):
            self.obstacle = Obstacle("the time limit is too short for this mesh", "time_limit")
        elif not team.agree(self._bound.needed_memory < runtime.memory_budget):
            self.obstacle = Obstacle("the semidefinite bound needs more memory", "memory_limit")
        if self.obstacle:
            return None
        is_first = not context.tree.nodes and context.least_value.on(box) == -np.inf
        if is_first and np.any(box.control_width) and not context.incumbent.assumed:
            bound, self._latest, self.obstacle = runtime.lead(lambda: self._first(box, runtime))
            context.tree.lower = max(context.tree.lower, bound)
        return None if self.obstacle else box

    def relax(self, node: Node, runtime: Runtime) -> _Solution:
        """Go on from the node's own start, or else from the latest one."""
        before = node.start if isinstance(node.start, _Memory) else None
        start, least = (
            before.start if before else self._latest,
            self.context.least_value.on(node.box),
        )
        if runtime.team.agree(self._is_sooner_enumerated(node.box, runtime.clock)):
            self._latest = None
            return _Solution(least, node.box.control_centre, is_enumerated=True)
        timer = Clock()
        outcome = runtime.lead(lambda: self._solve(node, start, runtime.clock))
        if outcome:  # The root may take many calls, which count together.
            self._last_work = timer.spent + (0.0 if node.depth else self._last_work)
        self._latest = outcome.start if outcome else None
        if outcome and self.context.evidence and not node.depth:
            self.context.evidence.start = outcome.start
        if outcome is None:
            return _Solution(least, node.box.control_centre)
        memory = _Memory(outcome.start, outcome.bound, 0)
        if before:
            gap = min(self.context.cutoff - before.bound, abs(outcome.bound))
            if not outcome.bound > before.bound + 0.02 * gap:
                memory = _Memory(outcome.start, max(outcome.bound, before.bound), before.idle + 1)
        mixed = outcome.mixture
        return _Solution(max(outcome.bound, least), mixed.control, mixed.samples, outcome, memory)

    def shrink(self, node: Node, solution: _Solution, runtime: Runtime) -> Node:
        """Fix the controls whose other values the proof has put above the cutoff."""
        if (outcome := solution.outcome) is None:
            return node
        box = node.box.with_controls(outcome.box.control_lower, outcome.box.control_upper)
        has_room = len(self.context.tree.open) * outcome.start.size < runtime.memory_budget / 4
        return replace(node, box=box, start=solution.memory if has_room else None)

    def is_worth_another_round(self, before: Node, after: Node, solution: _Solution) -> bool:
        """Whether much was fixed, or the bound still has a good part of the gap to gain."""
        outcome, memory = solution.outcome, after.start
        if outcome is None or not isinstance(memory, _Memory):
            return False
        if has_fixed_much(before, after):
            return True
        is_below = after.depth > 0
        gain, idle = settings().worthwhile_gain[is_below], settings().idle_calls[is_below]
        if (outcome.start.perturbation or outcome.start.has_pairs) and not is_below:
            # The bound rises for long here, and a split gains about one control's part of the gap.
            gain = min(gain, 1 / np.count_nonzero(before.box.control_width))
            idle = settings().idle_calls_with_perturbation if after.bound > -np.inf else idle
        gap = self.context.cutoff - max(outcome.bound, outcome.lagrangian - abs(outcome.lagrangian))
        # A poor design should not end the work on the root's bound.
        gap = gap if is_below else min(gap, abs(outcome.lagrangian) / 5)
        within_reach = outcome.rise + max(outcome.lagrangian - outcome.bound, 0.0) / 2
        return memory.idle < idle and within_reach > gain * gap

    def split(self, node: Node, solution: _Solution) -> Split | None:
        """Split the control with which most others vary."""
        outcome, box = solution.outcome, node.box
        if outcome is None:
            return split_by_fraction(self.model, box, solution.control)
        scores = outcome.mixture.influence * (box.control_width > 0)
        cell = int(np.argmax(scores))
        if scores[cell] > 1e-8 * box.control_width[cell] ** 4:
            return split_at(self.model, box, cell, solution.control[cell])
        # The point is one design, so only the solver's precision keeps the bound below it.
        is_at_its_limit = not self.model.admissible.integer and outcome.bound > -np.inf
        return None if is_at_its_limit else split_by_fraction(self.model, box, solution.control)

    @property
    def _design(self) -> Known | None:
        best = self.context.incumbent.start
        return (best.state, best.value) if best else None

    def _first(self, box: Box, runtime: Runtime) -> tuple[float, Start | None, Obstacle | None]:
        """A first bound if that is in doubt, any start that it has left, and why there is none.

        The power gives one if every design loses some. Otherwise the solver gets a short try.
        """
        if not self._bound.may_be_infinite:
            return -np.inf, None, None
        bound, start = self._bound.without_solver(box, self._design, runtime.clock), None
        if bound > -np.inf or self.model.has_only_parameters:  # Branching soon bounds those.
            return bound, None, None
        clock = runtime.clock.until(*settings().first_proof_by)
        for _ in range(settings().idle_calls[0]):
            if clock.expired or not (outcome := self._solve(Node(bound, box), start, clock)):
                break
            if outcome.bound > -np.inf:
                return outcome.bound, outcome.start, None
            start = outcome.start
        model = self.model
        operator = model.linearised(box.control_centre[model.product_control])
        operator = scale_rows(operator, model.orientation).tocoo()
        operator.data *= model.systems[operator.row] == model.systems[operator.col]
        is_definite = is_positive_definite(sp.csr_array(operator + operator.T), is_3d=model.is_3d)
        reason = _FALLS_APART if is_definite else _RESONANT
        is_cut = clock.remaining < np.inf
        return bound, None, Obstacle(reason + _SHORT_TRY * is_cut, "no_bound")

    def _is_sooner_enumerated(self, box: Box, clock: Clock) -> bool:
        """Whether all designs of a box may be evaluated sooner than it is relaxed."""
        admissible = self.model.admissible
        steps = admissible.levels.distance(box.control_lower, box.control_upper)
        policy = settings()
        is_dear = self.model.num_states > policy.dear_states
        most = policy.enumerated_switches_if_dear if is_dear else policy.enumerated_switches
        leaves = self._last_work / (clock.solves(policy.solves_per_leaf).work or np.inf)
        # A smallest feature leaves about one choice for each row of a disc.
        choices = np.sum(np.log1p(steps)) / np.sqrt(
            admissible.features.members if admissible.features else 1
        )
        is_few = np.sum(steps) <= most or choices < np.log1p(leaves)
        return bool(admissible.integer and is_few) or not np.any(box.control_width)

    def _solve(self, node: Node, start: Start | None, clock: Clock) -> Outcome | None:
        box, policy = node.box, settings()
        is_first = start is None or start.shifts is None
        effort = Effort(2) if is_first else Effort(*policy.semidefinite_at_root)
        effort = Effort(policy.semidefinite_below) if node.depth else effort
        try:
            start = replace(
                start or self._bound.first_start(box, self._design, clock), proved=node.bound
            )
            return self._bound.on(box, start, self.context.cutoff, effort, clock)
        except (ArithmeticError, OutOfTimeError) as error:
            logger.debug("The semidefinite relaxation failed on a node: %r", error)
            return None

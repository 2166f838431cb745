"""McCormick's envelopes on a box of states, which a cutoff tightens."""

from dataclasses import dataclass, replace

import numpy as np

from dolfinx_mcc.bounds.adjoint import bound_by_adjoint
from dolfinx_mcc.bounds.certificate import certify
from dolfinx_mcc.bounds.fixing import fix_controls
from dolfinx_mcc.bounds.relaxed import Relaxed, objective_size, solve_relaxation, unsolved
from dolfinx_mcc.enclosures.cutoff import CutoffTightener
from dolfinx_mcc.enclosures.first_bounds import bounds_below, prove_bounds, rough_bounds
from dolfinx_mcc.enclosures.tightening import Tightener
from dolfinx_mcc.equation.evaluation import Evaluation, evaluate
from dolfinx_mcc.model import Box, Model, Responses
from dolfinx_mcc.model.arrays import largest
from dolfinx_mcc.runtime import Clock, Runtime, memory
from dolfinx_mcc.search.branching import Split, split_by_error
from dolfinx_mcc.search.context import Context
from dolfinx_mcc.search.incumbent import Design
from dolfinx_mcc.search.relaxators.base import NodeSolution, Relaxator
from dolfinx_mcc.search.tree import Node
from dolfinx_mcc.settings import settings


@dataclass(frozen=True, eq=False, kw_only=True)
class _Solution(NodeSolution):
    """A node's solution.

    Its bound may fall short of the relaxation's, by any amount without a QP.
    """

    model: Model
    box: Box
    relaxed: Relaxed
    relative_error: float


class McCormickRelaxator(Relaxator[_Solution]):
    """One convex QP for each node."""

    name = "McCormick"

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        self._tightener: CutoffTightener | None = None
        self._calls = 0
        # The gap before each use of a design's adjoint, and the latest of those designs.
        self._gaps: list[float] = []
        self._certified: Design | None = None
        self._has_solved = self._is_out_of_reach = False

    def supports(self) -> bool:
        """A convex objective. A box of nodal values says next to nothing about derivatives."""
        model = self.model
        if not model.objective.is_convex:
            return False
        is_small = (
            model.has_few_controls and model.num_states <= settings().envelope_states_on_derivatives
        )
        structure = self.context.compliance if model.multiplies_derivatives and is_small else None
        return not model.multiplies_derivatives or (
            is_small and not (structure and structure.is_complete)
        )

    def start(self, box: Box, runtime: Runtime) -> Box | None:
        """Prove bounds on the states unless they are assumed, and tighten them."""
        model, incumbent = self.model, self.context.incumbent
        if model.has_large_mesh:
            # An adjoint solve for each state must leave time for the relaxations that need none.
            runtime = replace(
                runtime,
                clock=runtime.clock.part(settings().time_for_preparation),
            )
            is_linear = not model.num_products and model.responses.are_affine
            if is_linear and not box.has_states and settings().uses("rough box"):
                return rough_bounds(model, runtime)
        found = box if box.has_states else prove_bounds(model, runtime)
        if found is None and incumbent.best and not runtime.must_stop():
            found = bounds_below(model, incumbent.value, runtime)
            # With many controls, the bound on so wide a box is poor whatever is spent on it. With
            # few, an early design helps any relaxation, but on a large mesh only a box is worth it.
            if not model.has_few_controls or (found is None and model.has_large_mesh):
                return found
            self.context.improve()
            found = bounds_below(model, incumbent.value, runtime)
        if found is None:
            return None
        tightener = Tightener(model, found, runtime, tolerance=1e-4, max_rounds=8)
        if (
            not tightener.by_sweeps()
            and model.num_states * model.num_products <= settings().policy_iteration_size
        ):
            tightener.by_policies(rounds=2)
        return tightener.box

    def relax(self, node: Node, runtime: Runtime) -> _Solution:
        """Solve the QP as accurately as the target needs. A large one is put off, or left out."""
        best, model, relative_error = (
            self.context.incumbent.best,
            self.model,
            self._relative_error(),
        )
        if model.has_large_mesh:
            needed = memory.for_relaxation(model.factor_entries, model.num_products)
            has_time = runtime.clock.allows_solves(settings().solves_for_rough_qp, model)
            self._is_out_of_reach = runtime.team.any(not has_time or needed > runtime.memory_budget)
        if self._is_out_of_reach or runtime.team.agree(not node.depth and self._is_adjoint_due()):
            self._gaps.append(self.context.gap)
            self._certified, relative_error = best, np.inf
            relaxed = runtime.lead(lambda: self._by_adjoint(node.box, runtime.clock))
        else:
            relaxed, responses = runtime.lead(
                lambda: self._with_cuts(node.box, relative_error, runtime.clock)
            )
            model = model if model.responses.are_affine else replace(model, responses=responses)
            self._has_solved = True
        return _Solution(
            relaxed.bound,
            relaxed.control,
            model=model,
            box=node.box,
            relaxed=relaxed,
            relative_error=relative_error,
        )

    def shrink(self, node: Node, solution: _Solution, runtime: Runtime) -> Node:
        """Apply the multipliers to the node's box, and tighten it with what they prove."""
        relaxed, cutoff = solution.relaxed, self.context.cutoff
        certificate = relaxed.certificate
        if node.box is not solution.box:
            certificate = certify(solution.model, node.box, relaxed.multipliers, certificate.centre)
        elif solution.relative_error == np.inf:
            if runtime.team.any(not runtime.clock.allows_solves(5, self.model)):
                return node
            box = runtime.team.on_first(
                lambda: fix_controls(self.model, node.box, certificate, cutoff)
            )
            return replace(node, box=box)
        else:
            if node.depth == 0 or self._calls % settings().nodes_per_choice_of_sweeps == 0:
                self._tightener = self._tightener or CutoffTightener(self.model, relaxed.control)
                self._tightener.prepare(node.box, certificate, cutoff, runtime)
            self._calls += node.depth > 0
        node = replace(node, bound=max(node.bound, certificate.bound))
        if (tightener := self._tightener) is None or node.bound >= cutoff:
            return node
        box = runtime.team.on_first(lambda: tightener.tighten(node.box, certificate, cutoff))
        return replace(node, box=box)

    def is_worth_another_round(self, before: Node, after: Node, solution: _Solution) -> bool:
        """Whether tightening has shrunk the envelopes so much that a new solve beats a split."""
        if solution.relative_error == np.inf:
            return self._is_adjoint_due() or not self._is_out_of_reach
        if self._relative_error() < solution.relative_error / 10:
            return True
        return self._envelope_volume(after.box) < 0.7 * self._envelope_volume(before.box)

    def is_hopeless(self) -> bool:
        """On derivatives, or on a large mesh, branching is little better than enumeration."""
        model, gap = self.model, self.context.relative_gap
        if model.has_large_mesh and not self._has_solved:
            return self._is_out_of_reach and not self._is_adjoint_due()
        is_few = (
            model.admissible.integer
            and model.num_free <= settings().envelope_controls_on_derivatives
        )
        is_weak = model.multiplies_derivatives and gap > settings().hopeless_gap_on_mixtures
        is_weak |= (
            model.has_large_mesh and not self.model.has_few_controls and gap > settings().wide_gap
        )
        return (is_weak and not is_few) or super().is_hopeless()

    def split(self, node: Node, solution: _Solution) -> Split | None:
        """Split where the relaxation is most wrong."""
        if self._is_within_solver_error(node, solution.relaxed):
            return None
        root = self.context.tree.enclosure or node.box
        return split_by_error(self.model, node.box, solution.relaxed, root)

    def _is_adjoint_due(self) -> bool:
        """Whether a new design may prove enough before any large QP, as the last one helped."""
        context, best = self.context, self.context.incumbent.best
        is_new = best is not None and best is not self._certified
        has_helped = not self._gaps or context.gap < 0.7 * self._gaps[-1]
        is_used = self.model.has_large_mesh and settings().uses("adjoint bound")
        return is_used and is_new and has_helped and not self._has_solved

    def _relative_error(self) -> float:
        """The part of its optimum that a large QP may miss: a little of the gap."""
        return min(self.context.relative_gap, 0.2) / 30 if self.model.has_large_mesh else 0.0

    def _by_adjoint(self, box: Box, clock: Clock) -> Relaxed:
        context, best = self.context, self.context.incumbent.best
        design = evaluate(self.model, best.control) if best and not clock.expired else None
        if design is None:
            return unsolved(self.model, box)
        return bound_by_adjoint(box, design, context.allowed / 20, clock)

    def _with_cuts(
        self, box: Box, relative_error: float, clock: Clock
    ) -> tuple[Relaxed, Responses]:
        """Kelley's method, from tangents at the box's centre and near the best design."""
        responses, best = self.model.responses, self.context.incumbent.best
        if responses.are_affine:
            return self._by_solver(self.model, box, relative_error, clock), Responses.none()
        lower = np.append(box.state_lower, box.control_lower)
        upper = np.append(box.state_upper, box.control_upper)
        points = [(lower + upper) / 2]
        points += [np.clip(np.append(best.state, best.control), lower, upper)] if best else []
        found: list[tuple[Relaxed, Responses]] = []
        for _ in range(settings().rounds_of_cuts):
            model = self.model.with_cuts(box, *points)
            relaxed = self._by_solver(model, box, relative_error, clock)
            points.append(np.append(relaxed.state, relaxed.control))
            gain = relaxed.bound - found[-1][0].bound if found else np.inf
            found.append((relaxed, model.responses))
            left = min(self.context.cutoff - relaxed.bound, abs(relaxed.bound))
            if not (left > 0 and gain > left / 10) or clock.expired:
                break
        return max(found, key=lambda each: each[0].bound)

    def _by_solver(self, model: Model, box: Box, relative_error: float, clock: Clock) -> Relaxed:
        context, state_size = self.context, None
        size = objective_size(model, box, context.incumbent.value)
        wanted = 1e-3 * context.allowed / size if context.incumbent.best else 1e-7
        if model.has_large_mesh and not model.num_products and self.model.responses.are_affine:
            state_size = largest(
                Evaluation(model, box.control_centre).derivative(box.control_width)
            )
        if model.has_large_mesh:  # The heuristics need time to use the answer.
            clock = clock.part(settings().time_for_step)
        return solve_relaxation(
            model,
            box,
            context.solvers,
            clock,
            objective_size=size,
            accuracy=float(np.clip(wanted, 1e-10, 1e-5)),
            cutoff=context.cutoff,
            relative_error=relative_error,
            state_size=state_size,
        )

    def _is_within_solver_error(self, node: Node, relaxed: Relaxed) -> bool:
        """Whether the gap that is left is too small for any split of a continuous box to close."""
        if self.model.admissible.integer or not relaxed.converged:
            return False
        error = abs(self.model.value(relaxed.state, relaxed.control) - relaxed.bound)
        return self.context.incumbent.value - node.bound <= min(4 * error, 1e-8 * abs(node.bound))

    def _envelope_volume(self, box: Box) -> float:
        model = self.model
        return float(np.sum(model.products(box.state_width, box.control_width * model.volumes)))

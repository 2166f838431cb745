"""McCormick's envelopes on a box of states, which a cutoff tightens."""

from dataclasses import dataclass, replace

import numpy as np

from dolfinx_mcc.bounds.certificate import certify
from dolfinx_mcc.bounds.relaxed import Relaxed, objective_size, solve_relaxation
from dolfinx_mcc.enclosures.cutoff import CutoffTightener
from dolfinx_mcc.enclosures.first_bounds import bounds_below, prove_bounds
from dolfinx_mcc.enclosures.tightening import Tightener
from dolfinx_mcc.model import Box
from dolfinx_mcc.runtime import Runtime
from dolfinx_mcc.search.branching import Split, split_by_error
from dolfinx_mcc.search.context import Context
from dolfinx_mcc.search.relaxators.base import Estimate, Relaxator
from dolfinx_mcc.search.tree import Node

# Policy iteration takes work in proportion to states × products, so it is kept for small models.
_POLICY_WORK = 2e7
# Below the root, the sweeps of cutoff tightening are chosen anew after so many nodes.
_NODES_PER_CHOICE = 16
# On derivatives, the envelopes are tried only on a small mesh, and branched on only if discrete.
_FEW_STATES, _ENUMERATED = 500, 6


@dataclass(frozen=True, eq=False, kw_only=True)
class _Estimate(Estimate):
    box: Box
    relaxed: Relaxed


class McCormickRelaxator(Relaxator[_Estimate]):
    """One convex QP for each node."""

    name = "McCormick"

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        self._tightener: CutoffTightener | None = None
        self._calls = 0

    def start(self, box: Box, runtime: Runtime) -> Box | None:
        """Prove bounds on the states unless they are assumed, and tighten them."""
        model, incumbent = self.model, self.context.incumbent
        is_outdone = (
            not self.context.is_small or model.num_states > _FEW_STATES or self.context.compliance
        )
        # A box of nodal values says next to nothing about derivatives.
        if runtime.team.agree(model.multiplies_derivatives and bool(is_outdone)):
            return None
        found = box if box.has_states else prove_bounds(model, runtime)
        if found is None and incumbent.best and not runtime.must_stop():
            if not self.context.is_small:
                # On so wide a box the bound is poor, whatever is spent on it.
                return bounds_below(model, incumbent.value, runtime)
            self.context.improve()
            found = bounds_below(model, incumbent.value, runtime)
        if found is None:
            return None
        tightener = Tightener(model, found, runtime, tolerance=1e-4, max_rounds=8)
        if not tightener.by_sweeps() and model.num_states * model.num_products <= _POLICY_WORK:
            tightener.by_policies(rounds=2)
        return tightener.box

    def relax(self, node: Node, runtime: Runtime) -> _Estimate:
        """Solve the QP as accurately as the target needs."""
        context = self.context
        size = objective_size(self.model, node.box, context.incumbent.value)
        wanted = 1e-3 * context.allowed / size if context.incumbent.best else 1e-7
        relaxed = runtime.team.on_first(
            lambda: solve_relaxation(
                self.model,
                node.box,
                context.solvers,
                runtime.clock,
                objective_size=size,
                accuracy=float(np.clip(wanted, 1e-10, 1e-5)),
                cutoff=context.cutoff,
            )
        )
        return _Estimate(relaxed.bound, relaxed.control, box=node.box, relaxed=relaxed)

    def shrink(self, node: Node, estimate: _Estimate, runtime: Runtime) -> Node:
        """Apply the multipliers to the node's box, and tighten it with what they prove."""
        relaxed, cutoff = estimate.relaxed, self.context.cutoff
        certificate = relaxed.certificate
        if node.box is not estimate.box:
            certificate = certify(self.model, node.box, relaxed.multipliers, certificate.centre)
        else:
            if node.depth == 0 or self._calls % _NODES_PER_CHOICE == 0:
                self._tightener = self._tightener or CutoffTightener(self.model, relaxed.control)
                self._tightener.prepare(node.box, certificate, cutoff, runtime)
            self._calls += node.depth > 0
        node = replace(node, bound=max(node.bound, certificate.bound))
        if (tightener := self._tightener) is None or node.bound >= cutoff:
            return node
        box = runtime.team.on_first(lambda: tightener.tighten(node.box, certificate, cutoff))
        return replace(node, box=box)

    def is_worth_another_round(self, before: Node, after: Node, estimate: _Estimate) -> bool:
        """Whether tightening has shrunk the envelopes so much that a new solve beats a split."""
        return self._envelope_volume(after.box) < 0.7 * self._envelope_volume(before.box)

    def is_hopeless(self) -> bool:
        """On derivatives, branching is little better than enumeration."""
        model = self.model
        is_few = model.admissible.integer and model.num_controls <= _ENUMERATED
        is_weak = model.multiplies_derivatives and self.context.relative_gap > 1e-3
        return (is_weak and not is_few) or super().is_hopeless()

    def split(self, node: Node, estimate: _Estimate) -> Split | None:
        """Split where the relaxation is most wrong."""
        if self._is_within_solver_error(node, estimate.relaxed):
            return None
        root = self.context.tree.envelope or node.box
        return split_by_error(self.model, node.box, estimate.relaxed, root)

    def _is_within_solver_error(self, node: Node, relaxed: Relaxed) -> bool:
        """Whether the gap that is left is too small for any split of a continuous box to close."""
        if self.model.admissible.integer or not relaxed.converged:
            return False
        error = abs(self.model.value(relaxed.state, relaxed.control) - relaxed.bound)
        return self.context.incumbent.value - node.bound <= min(4 * error, 1e-8 * abs(node.bound))

    def _envelope_volume(self, box: Box) -> float:
        model = self.model
        return float(np.sum(model.products(box.state_width, box.control_width * model.volumes)))

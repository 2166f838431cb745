"""The local solvers, from the best design."""

from dolfinx_mcc.equation.evaluation import Evaluation
from dolfinx_mcc.runtime import Clock
from dolfinx_mcc.search.heuristics.base import Heuristic
from dolfinx_mcc.search.incumbent import Design
from dolfinx_mcc.search.local import descent
from dolfinx_mcc.search.relaxators.base import NodeSolution
from dolfinx_mcc.settings import settings


class LocalDescent(Heuristic):
    """SLIP for integer controls. L-BFGS-B and then a trust-region method for continuous ones."""

    name = "descent"
    _stationary: Design | None = None

    @property
    def may_improve(self) -> bool:
        """Whether the local solvers have yet to converge from the best design."""
        return self.incumbent.start not in (None, self._stationary)

    def begin(self, clock: Clock) -> None:
        """If no simple control meets the limits, look for one that does."""
        if self.incumbent.best is None and self.may_improve:
            self.improve(
                clock.part(settings().time_for_preparation).at_most(settings().repair_work)
            )

    def near(self, solution: NodeSolution, clock: Clock, *, thorough: bool) -> None:
        """A few numbers take few steps. On a large mesh, those are cheaper than a further bound."""
        model, context = self.model, self.context
        if not (thorough and self.may_improve) or clock.expired:
            return
        if solution.samples is not None:
            if context.model.has_only_parameters and not model.admissible.integer:
                self.improve(clock.at_most(max(clock.spent / 2, settings().least_primal_work)))
        elif model.has_large_mesh and not model.multiplies_derivatives:
            self.improve(clock.at_most(clock.solves(settings().descent_solves).work))

    def improve(self, clock: Clock) -> None:
        """Descend until the gain is far below the gap that was asked for."""
        incumbent, tolerance = self.incumbent, max(self.context.target.relative / 100, 1e-10)
        self._stationary = best = incumbent.start
        assert best is not None
        end = descent.trust_region(
            self._smoothed(best, clock, tolerance), clock, tolerance=tolerance
        )
        incumbent.accept(end.best, self.name)
        is_fruitless = incumbent.start is best and clock.spent > settings().descent_patience
        self._stationary = incumbent.start if is_fruitless or not clock.expired else None

    def _smoothed(self, design: Design, clock: Clock, tolerance: float) -> Evaluation:
        """A design after L-BFGS-B, if that applies."""
        start = Evaluation(self.condensed, design.control)
        if self.model.admissible.integer:
            return start
        end = descent.lbfgsb(start, clock.part(0.5), tolerance=tolerance).best
        self.incumbent.accept(end, self.name)
        return end

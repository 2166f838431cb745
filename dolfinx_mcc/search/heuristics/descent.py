"""The local solvers, from the best design."""

from dolfinx_mcc.equation.evaluation import Evaluation
from dolfinx_mcc.runtime import Clock
from dolfinx_mcc.search.heuristics.base import Heuristic
from dolfinx_mcc.search.incumbent import Design
from dolfinx_mcc.search.local import descent
from dolfinx_mcc.search.relaxators.base import Estimate

# Seconds without any gain, after which a design is left alone.
_PATIENCE = 1.0
_FEW_NUMBERS = 24


class LocalDescent(Heuristic):
    """SLIP for integer controls. L-BFGS-B and then a trust-region method for continuous ones."""

    name = "descent"
    _stationary: Design | None = None

    @property
    def may_improve(self) -> bool:
        """Whether the local solvers have yet to converge from the best design."""
        return self.incumbent.best not in (None, self._stationary)

    def near(self, estimate: Estimate, clock: Clock, *, thorough: bool) -> None:
        """A few numbers take only a few steps, and nothing else refines them."""
        is_few = not self.model.admissible.integer and self.model.num_controls <= _FEW_NUMBERS
        if thorough and is_few and estimate.samples is not None and self.may_improve:
            self.improve(clock.at_most(max(clock.elapsed / 2, 0.5)))

    def improve(self, clock: Clock) -> None:
        """Descend until the gain is far below the gap that was asked for."""
        incumbent, tolerance = self.incumbent, max(self.context.target.relative / 100, 1e-10)
        self._stationary = best = incumbent.best
        assert best is not None
        start = Evaluation(self.model, best.control)
        if not self.model.admissible.integer:
            half = clock.at_most(clock.remaining / 2)
            start = descent.lbfgsb(start, half, tolerance=tolerance).best
            incumbent.accept(start, self.name)
        incumbent.accept(descent.trust_region(start, clock, tolerance=tolerance).best, self.name)
        is_fruitless = incumbent.best is best and clock.elapsed > _PATIENCE
        self._stationary = incumbent.best if is_fruitless or not clock.expired else None

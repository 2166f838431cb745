"""The density method: first of all, and then restarted near the best design."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from dolfinx_mcc.model import Floats
from dolfinx_mcc.runtime import Clock
from dolfinx_mcc.search.context import Context
from dolfinx_mcc.search.heuristics.base import Heuristic, Share
from dolfinx_mcc.search.local.density_runs import DensityRuns
from dolfinx_mcc.search.relaxators.base import NodeSolution
from dolfinx_mcc.settings import settings

# A burst ends after so many runs in a row, and so many more for a gap of 100%, that have narrowed
# the gap by less than this part.
_PATIENCE, _GAIN = (2, 8), 0.02
# Before there is a bound, it takes the gap to be this.
_USUAL_GAP = 0.2
# With few controls, the opening and any restarts before the first bound each get this of the time.
_BEFORE_BOUND = 0.1
# This part of the restarts begin at the relaxation's control, as the first one does.
_FROM_RELAXED = 0.2


class Density(Heuristic):
    """Its restarts move whole members or change a resonance, which annealing cannot."""

    name = "density"
    is_random = True
    _failures, _credit, _chance_of_relaxed = 0, 0.0, 1.0
    _relaxed: Floats | None = None

    def __init__(self, context: Context, seed: int) -> None:
        super().__init__(context, seed)
        self._generator, self._share = np.random.default_rng(seed), Share(context)
        # Branching soon settles a few cells of a stiffness, but not those of a wave.
        is_soon_settled = self.model.has_few_controls and self.model.multiplies_derivatives
        self._is_new = not (is_soon_settled or context.tree.nodes)

    def supports(self) -> bool:
        """A discrete field in a product. To track a whole state, a relaxation's samples do."""
        model = self.model
        is_field = model.admissible.integer and not model.has_only_parameters
        is_tracking = model.is_coercive and not model.multiplies_derivatives
        return is_field and model.num_products > 0 and not is_tracking

    def begin(self, clock: Clock) -> Iterator[None]:
        """The opening. The sheet is quick, but any other bound may keep the design waiting long."""
        if not self._is_new or clock.expired:
            return
        policy, sheet = settings(), self.context.sheet
        brief, most = clock.part(policy.time_for_burst), 1 if sheet else policy.opening_runs
        share = _BEFORE_BOUND if self.model.has_few_controls else policy.time_for_opening
        yield from self._runs.opening(clock.part(share), most)
        if not (sheet or self.model.has_few_controls):
            yield from self._while_gaining(brief, clock, _USUAL_GAP)

    @property
    def may_improve(self) -> bool:
        """Whether the gap is wide, and a recent run has gained."""
        is_wide = self.context.relative_gap > settings().wide_gap
        is_idle = self._failures >= settings().idle_restarts
        return is_wide and not (is_idle or self.model.is_coercive) and bool(self.incumbent.start)

    def near(self, solution: NodeSolution, clock: Clock, *, thorough: bool) -> Iterator[None]:
        """Spend a part of the work since the last call. The first call has a burst of runs."""
        if not thorough:
            return
        if solution.samples is not None:
            self._relaxed = solution.control
        if self._is_new:
            self._is_new = False
            yield from self._burst(solution, clock)
        elif solution.samples is not None:
            fraction = np.clip(4 * self.context.relative_gap, *settings().restart_fraction)
            with self._share.of(clock, float(fraction)) as brief:
                yield from self.improve(brief)

    def improve(self, clock: Clock) -> Iterator[None]:
        """A run is not cut short, so the next call pays for what it takes beyond this budget."""
        self._credit = min(self._credit, 0.0) + min(clock.work_left, clock.solves(1e4).work)
        # Under a short limit, the first bound must still fit.
        whole = self.context.clock.part(1 if self.context.tree.nodes else _BEFORE_BOUND)
        while self._credit > 0 and self.may_improve and not whole.expired:
            timer = Clock()
            self._run(whole)
            self._credit -= timer.spent
            yield

    def _burst(self, solution: NodeSolution, clock: Clock) -> Iterator[None]:
        """The rest of the opening, and restarts for as long as they narrow the gap.

        The next relaxation may take long, and the design should not wait for it.
        """
        context, policy = self.context, settings()
        if context.sheet and context.gap > context.allowed:
            # The optimal sheet is the best start, unless its members are too thin for the rule.
            start = None if self.model.admissible.features else solution.control
            brief = clock.part(policy.time_for_opening)
            yield from self._runs.opening(brief, policy.opening_runs, start)
        is_unbounded = context.tree.lower == -np.inf  # The design may then be all that users get.
        brief = clock.part(policy.time_for_step if is_unbounded else policy.time_for_burst)
        yield from self._while_gaining(brief, clock, min(context.relative_gap, 1.0))

    def _while_gaining(self, brief: Clock, clock: Clock, gap: float) -> Iterator[None]:
        """Restarts that begin within one clock and end within another. A wide gap gets more."""
        idle = 0
        while self.may_improve and not brief.expired and idle < _PATIENCE[0] + gap * _PATIENCE[1]:
            before = self.incumbent.value
            self._run(clock.part(settings().time_for_opening))
            idle = 0 if before - self.incumbent.value > _GAIN * gap * abs(before) else idle + 1
            yield

    def _run(self, clock: Clock) -> None:
        if best := self.incumbent.best:
            self._runs.adopt(best.value, best.control)
        start, is_relaxed = self.incumbent.start, self._generator.random() < self._chance_of_relaxed
        self._runs.run(clock, self._relaxed if is_relaxed else None)
        self._chance_of_relaxed = 1.0 if self._relaxed is None else _FROM_RELAXED
        self._failures = self._failures + 1 if self.incumbent.start is start else 0

    @cached_property
    def _runs(self) -> DensityRuns:
        runs = DensityRuns(self.condensed, self.seed, self.accept)
        if self.context.rank > 0:  # It would repeat the first rank's runs.
            runs.planned.clear()
        return runs

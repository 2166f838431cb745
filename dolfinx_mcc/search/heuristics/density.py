"""The density method: first of all, and then restarted near the best design."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from dolfinx_mcc.model import Floats
from dolfinx_mcc.runtime import Clock
from dolfinx_mcc.search.context import Context
from dolfinx_mcc.search.heuristics.base import Heuristic, Share
from dolfinx_mcc.search.local.annealed_runs import AnnealedRuns
from dolfinx_mcc.search.relaxators.base import NodeSolution
from dolfinx_mcc.settings import settings

# In a burst, a run gains if it narrows the gap by this part. It is taken to be at most that.
_GAIN, _USUAL_GAP = 0.02, 0.2
# It ends at this multiple of the work up to its last gain: before any bound, and after a quick one.
_PATIENCE = 2, 5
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
    # The work of the search when a burst last gained, and the value that it reached.
    _last_gain = 0.0, np.inf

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
        yield from self._noting_gains(self._runs.opening(clock.part(share), most))
        if not (sheet or self.model.has_few_controls):
            yield from self._noting_gains(self._while_gaining(brief, clock, _PATIENCE[0]))

    @property
    def may_improve(self) -> bool:
        """Whether the gap is wide, and a recent run has gained."""
        is_wide = self.context.relative_gap > settings().wide_gap
        is_idle = self._failures >= settings().idle_restarts
        return is_wide and not (is_idle or self.model.is_coercive) and bool(self.incumbent.start)

    def near(self, solution: NodeSolution, clock: Clock, *, thorough: bool) -> Iterator[None]:
        """Spend a part of the work since the last call. What the opening left out comes first."""
        if not thorough:
            return
        if solution.samples is not None:
            self._relaxed = solution.control
        is_first, self._is_new = self._is_new, False
        if is_first and (self.context.sheet or self.model.has_few_controls):
            yield from self._burst(solution, clock)
        elif solution.samples is not None:
            fraction = np.clip(2 * self.context.relative_gap, *settings().restart_fraction)
            with self._share.of(clock, float(fraction)) as brief:
                yield from self.improve(brief)

    def improve(self, clock: Clock) -> Iterator[None]:
        """A run is not cut short, so the budgets of several calls may add up to one."""
        self._credit += min(clock.work_left, clock.solves(1e4).work)
        # Under a short limit, the first bound must still fit.
        whole = self.context.clock.part(1 if self.context.tree.nodes else _BEFORE_BOUND)
        while self._credit > self._runs.usual_work / 2 and self.may_improve and not whole.expired:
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
            yield from self._noting_gains(self._runs.opening(brief, policy.opening_runs, start))
        brief = clock.part(policy.time_for_burst)
        yield from self._noting_gains(self._while_gaining(brief, clock, _PATIENCE[1]))

    def _while_gaining(self, brief: Clock, clock: Clock, patience: float) -> Iterator[None]:
        """Restarts that begin within one clock, and end within another."""
        while self.may_improve and not brief.expired:
            if self.context.clock.spent > patience * self._last_gain[0]:
                return
            self._run(clock.part(settings().time_for_opening))
            yield

    def _noting_gains(self, steps: Iterator[None]) -> Iterator[None]:
        for _ in steps:
            context, value = self.context, self.incumbent.value
            if not self._last_gain[1] - value < _GAIN * min(context.gap, _USUAL_GAP * abs(value)):
                self._last_gain = context.clock.spent, value
            yield

    def _run(self, clock: Clock) -> None:
        if best := self.incumbent.best:
            self._runs.adopt(best.value, best.control)
        start, is_relaxed = self.incumbent.start, self._generator.random() < self._chance_of_relaxed
        self._runs.run(clock, self._relaxed if is_relaxed else None)
        self._chance_of_relaxed = 1.0 if self._relaxed is None else _FROM_RELAXED
        self._failures = self._failures + 1 if self.incumbent.start is start else 0

    @cached_property
    def _runs(self) -> AnnealedRuns:
        runs = AnnealedRuns(self.condensed, self.seed, self.accept)
        if self.context.rank > 0:  # It would repeat the first rank's runs.
            runs.planned.clear()
        return runs

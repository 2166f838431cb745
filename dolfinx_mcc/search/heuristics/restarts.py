"""Short continuations from blurred copies of the best design: an iterated local search."""

from functools import cached_property

import numpy as np

from dolfinx_mcc.model import Floats
from dolfinx_mcc.runtime import Clock
from dolfinx_mcc.search.context import Context
from dolfinx_mcc.search.heuristics.base import Heuristic, Share
from dolfinx_mcc.search.incumbent import Design
from dolfinx_mcc.search.local import projection
from dolfinx_mcc.search.local.penalisation import Penaliser, continuations, restart
from dolfinx_mcc.search.relaxators.base import NodeSolution
from dolfinx_mcc.settings import settings


class Restarts(Heuristic):
    """They move whole members of a structure, or change a resonance, which annealing cannot."""

    name = "restarts"
    is_random = True
    _failures, _credit = 0, 0.0
    _relaxed: Floats | None = None

    def __init__(self, context: Context, seed: int) -> None:
        super().__init__(context, seed)
        self._generator, self._share = np.random.default_rng(seed), Share(context)

    def supports(self) -> bool:
        """A discrete field. For a coercive objective, the relaxation's samples are as good."""
        model = self.model
        is_field = not (model.has_only_parameters or model.has_huge_mesh)
        return is_field and not model.is_coercive and bool(continuations(model))

    @property
    def may_improve(self) -> bool:
        """Whether the gap is wide, and a recent run has gained."""
        is_wide = self.context.relative_gap > settings().wide_gap
        return bool(self.incumbent.start) and is_wide and self._failures < settings().idle_restarts

    def near(self, solution: NodeSolution, clock: Clock, *, thorough: bool) -> None:
        """Spend a fraction of the work since the last call."""
        if thorough and solution.samples is not None:
            self._relaxed = solution.control
            with self._share.of(clock, settings().restart_fraction) as brief:
                self.improve(brief)

    def improve(self, clock: Clock) -> None:
        """A run cannot pause, so the next call pays for what it takes beyond this one's budget."""
        self._credit = min(self._credit, 0.0) + min(clock.work_left, clock.solves(1e4).work)
        while self._credit > 0 and self.may_improve and clock.remaining:
            timer, best, whole = Clock(), self.incumbent.start, self.context.clock
            assert best is not None
            if whole.expired:
                break
            control = self._run(best, whole)
            self.polish(control, whole.at_most(timer.spent))
            self._failures = self._failures + 1 if self.incumbent.start is best else 0
            self._credit -= timer.spent

    @cached_property
    def _penaliser(self) -> Penaliser:
        return Penaliser(self.condensed)

    def _run(self, best: Design, clock: Clock) -> Floats:
        generator, model = self._generator, self.condensed
        near = best.control if self._relaxed is None or generator.random() > 0.25 else self._relaxed
        start = self._penaliser.blurred(near, generator)
        if projection.applies(model):
            return projection.projected_design(model, start, abs(best.value) or 1.0, clock)
        return self._penaliser.design(start, restart(model, generator), clock)

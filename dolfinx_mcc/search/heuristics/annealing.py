"""Annealing, from the best design and from those that a relaxation suggests."""

from functools import cached_property

import numpy as np

from dolfinx_mcc.equation.evaluation import Evaluation, evaluate
from dolfinx_mcc.model import Floats, Model
from dolfinx_mcc.runtime import Clock
from dolfinx_mcc.search.context import Context
from dolfinx_mcc.search.heuristics.base import Heuristic, Share
from dolfinx_mcc.search.incumbent import Design
from dolfinx_mcc.search.local.flips import Annealer
from dolfinx_mcc.search.relaxators.base import NodeSolution
from dolfinx_mcc.settings import settings


class Annealing(Heuristic):
    """Rounds a relaxation's samples, and anneals the best of them and the incumbent."""

    name = "annealing"
    is_random = True
    _uncertainty: Floats | None = None
    _last: Design | None = None
    _failures = 0

    def __init__(self, context: Context, seed: int) -> None:
        super().__init__(context, seed)
        self._window_cost, self._share = context.clock.solves(10), Share(context)

    @property
    def may_improve(self) -> bool:
        """Whether the gap is wide, and the windows have not all failed on the best design."""
        best = self.incumbent.start
        if best is None or (
            self._uncertainty is None and self.context.relative_gap < settings().annealing_gap
        ):
            return False
        if self.model.has_huge_mesh:  # A window is then too small a part of the mesh for its cost.
            return False
        return self._annealer.applies and (
            best is not self._last or self._failures < self._patience
        )

    def improve(self, clock: Clock) -> None:
        """Anneal the best design."""
        assert self.incumbent.start is not None
        self._failures *= self.incumbent.start is self._last
        current = Evaluation(self._annealed, self.incumbent.start.control)
        self._failures = self._anneal(current, self._failures, self._patience, clock)
        self._last = self.incumbent.start

    def near(self, solution: NodeSolution, clock: Clock, *, thorough: bool) -> None:
        """Spend a fraction of the recent work on the samples, or on the best design."""
        if solution.samples is None:
            if thorough and self.context.sheet and self.may_improve:
                self.improve(clock.at_most(settings().sample_fraction[1] * clock.spent))
            return
        span = np.where(self.model.admissible.span > 0, self.model.admissible.span, 1.0)
        uncertainty = np.minimum(2 * solution.samples.std(axis=0) / span, 1)
        self._uncertainty = (
            uncertainty if thorough or self._uncertainty is None else self._uncertainty
        )
        with self._share.of(clock, settings().sample_fraction[not thorough]) as brief:
            self._from_samples(solution.samples, brief)

    def _from_samples(self, samples: Floats, clock: Clock) -> None:
        starts = []
        # No threshold gives a smallest feature.
        for sample in () if self.model.admissible.features else samples:
            if not clock.expired and (control := self._rounded(sample)) is not None:
                starts.append(evaluate(self._annealed, control))
                self.incumbent.accept(starts[-1], "hyperplanes")
        ranked = sorted(filter(None, starts), key=lambda start: start.rank)
        are_poor = not ranked or ranked[0].rank > (0, self.incumbent.value + self.context.gap)
        if are_poor and self.may_improve:
            self.improve(clock.part(0.5) if ranked else clock)
        for start in ranked[:3]:
            if not (self.model.has_huge_mesh or clock.expired) and self._annealer.applies:
                self._anneal(start, 0, self._patience // 4, clock)

    @property
    def _annealed(self) -> Model:
        """Without products, a window needs no solves, and its temperature needs the states."""
        return self.condensed if self.model.num_products else self.model

    @cached_property
    def _annealer(self) -> Annealer:
        return Annealer(self._annealed, self.seed, self.accept)

    @property
    def _is_enough(self) -> bool:
        """Whether the gap is met on a mesh where further windows would keep the user waiting."""
        return self.model.has_large_mesh and self.context.gap <= self.context.allowed

    @property
    def _patience(self) -> int:
        """After so many windows without a gain, each cell has been in several."""
        return 4 + self.model.num_free // 8

    def _anneal(self, current: Evaluation, failures: int, patience: int, clock: Clock) -> int:
        """Return the number of windows that have failed in a row."""
        least = current.rank
        while failures < patience and clock.allows(self._window_cost) and not self._is_enough:
            timer = Clock()
            current = self._annealer.step(current, self._uncertainty)
            self._window_cost = timer.cost
            is_gain = current.rank < (least[0], least[1] - 0.01 * self.context.allowed)
            failures, least = 0 if is_gain else failures + 1, min(least, current.rank)
            self.accept(current)
        return failures

    def _rounded(self, sample: Floats) -> Floats | None:
        """The sample, rounded at the threshold nearest to one half that makes it admissible."""
        admissible = self.model.admissible
        for shift in (
            0.0,
            *(sign * (0.5 - 0.5 * 0.7**k) for k in range(1, 20) for sign in (-1, 1)),
        ):
            if admissible.integer:
                moved = admissible.levels.moved(sample, shift)
            else:
                moved = sample + shift * admissible.span
            if not admissible.violation(control := admissible.clip(moved)):
                return control
        return None

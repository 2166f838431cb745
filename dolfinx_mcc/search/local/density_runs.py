"""Designs by the density method: each run is rounded, repaired and polished."""

from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cached_property

import numpy as np

from dolfinx_mcc.density.chain import Chain
from dolfinx_mcc.density.evaluator import Evaluator, Trial
from dolfinx_mcc.density.method import run
from dolfinx_mcc.density.plans import Plan, Planner
from dolfinx_mcc.density.rounding import thresholded
from dolfinx_mcc.model import Floats
from dolfinx_mcc.runtime import Clock
from dolfinx_mcc.search.local import load_paths
from dolfinx_mcc.search.local.subproblem import Subproblem
from dolfinx_mcc.settings import settings

# The first run rounds its densities after every so many steps.
_OFFERS = 15
# If a run's design exceeds a limit, the densities of so many last steps are rounded too.
_LATE = 12
# A given start keeps this part of its weight beside the run's own.
_FAITHFUL = 0.95
# A design is sound if it is within this part of the least objective at the end of any run.
_SOUND = 0.2
# Rounding fills so much more or less than the densities do.
_SHIFTS = 0.0, -0.02, 0.02, -0.05, 0.05, 0.1
# Where only that can meet a limit on the state, a search takes this first step, and so many.
_FIRST_SHIFT, _REFILLS = 0.02, 10
# A run is polished if it lacks no more than this, or twice the most that a polish has gained.
_POLISHED = 0.02
# The first trust region of the polish, as a part of the whole set's diameter.
_RADIUS = 0.01


class DensityRuns[T: Trial]:
    """The runs on one problem.

    Args:
        evaluator: The problem.
        seed: For all random choices.
        report: Gets each admissible design that is met.

    Attributes:
        usual_work: That of the steps of recent runs.
        steps_left: How many more steps all runs together may take.
    """

    def __init__(self, evaluator: Evaluator[T], seed: int, report: Callable[[T], object]) -> None:
        self._evaluator, self._report = evaluator, report
        self._chain = Chain(evaluator.admissible, evaluator.stiffening)
        self._planner = Planner(evaluator, self._chain, seed)
        self.steps_left = np.inf
        # The best design, the end of each run, and the plan that led from the one to the other.
        self._rank, self._control = (np.inf, np.inf), evaluator.admissible.centre
        self._values: list[float] = []
        self._winner: Plan | None = None
        self._last, self._has_just_won = self._chain.densities(self._control), False
        self._most_polished, self.usual_work = _POLISHED, 0.0

    @cached_property
    def planned(self) -> list[Plan]:
        """The plans of the opening that have not run yet. Choosing them takes a solve."""
        return self._planner.opening()

    def opening(self, clock: Clock, most: int, start: Floats | None = None) -> Iterator[None]:
        """The planned runs, and more until a design is sound. It pauses after each design."""
        for number in range(most):
            is_done = not self.planned and self._is_sound(min(self._values, default=-np.inf))
            if is_done or clock.expired or self.steps_left <= 0:
                return
            yield from self._course(*self._next(None if number else start), clock)

    def from_sheet(self, control: Floats, clock: Clock, *, is_short: bool) -> Iterator[None]:
        """A run from the best mixture. A short one is only for a first design."""
        plan = self._planner.from_sheet()[not is_short]
        start = self._near(control, self._planner.nearly_even(plan))
        yield from self._course(plan, start, clock, is_final=not is_short)

    def run(self, clock: Clock, start: Floats | None = None) -> None:
        """The next plan of the opening, or else a restart. Either may be given a start."""
        for _ in self._course(*self._next(start), clock):
            pass

    def descend(self, start: Floats, clock: Clock, most: int) -> tuple[int, bool]:
        """The opening from a control, in at most so many steps. Return those, and if it ended."""
        # An even control says nothing about a design, and may be all void.
        self.steps_left, is_even = most, np.ptp(start[self._chain.free]) == 0
        for _ in self.opening(clock, settings().opening_runs, None if is_even else start):
            pass
        return int(most - self.steps_left), self.steps_left > 0 and not clock.expired

    def adopt(self, value: float, control: Floats) -> None:
        """Restart near a design within the limits that was found elsewhere, if it is better."""
        if (0, value) < self._rank:
            self._rank, self._control = (0, value), control

    def _is_sound(self, value: float) -> bool:
        """Whether the best design has kept most of the objective of some densities."""
        return self._rank <= (0, value + _SOUND * abs(value))

    def _next(self, start: Floats | None) -> tuple[Plan, Floats]:
        planner, chain = self._planner, self._chain
        if self.planned:
            plan = self.planned.pop(0)
            densities = planner.opening_start(plan, self._last if self._values else None)
        else:
            plan = planner.drawn(self._winner, has_just_won=self._has_just_won)
            densities = planner.drawn_start(plan, chain.densities(self._control))
        if start is not None:
            plan = replace(plan, sharpness=(1, plan.sharpness[1]))
            densities = self._near(start, densities)
        return replace(plan, steps=int(min(plan.steps, self.steps_left))), densities

    def _near(self, control: Floats, densities: Floats) -> Floats:
        return densities + _FAITHFUL * (self._chain.densities(control) - densities)

    def _course(
        self, plan: Plan, start: Floats, clock: Clock, *, is_final: bool = True
    ) -> Iterator[None]:
        """One run, which pauses after each design. One that is not final gets no polish."""
        spent, step, before, late = 0.0, None, self._rank, deque[Floats](maxlen=_LATE)
        brief = clock.part(settings().time_for_step)
        steps = run(self._evaluator, self._chain, plan, start, brief)
        for count, step in enumerate(steps, 1):
            spent, self.steps_left = spent + step.cost.work, self.steps_left - 1
            late.append(step.densities)
            if not (self._values or count % _OFFERS or clock.expired):
                self._rounded(step.densities, clock, 1)
                yield
        if step is None:
            return
        self._values.append(step.value)
        self._last, self.usual_work = step.densities, (self.usual_work + spent) / 2
        if design := self._rounded(step.densities, clock, len(_SHIFTS) if is_final else 1):
            is_done = not design.rank[0] or self._evaluator.admissible.features
            for densities in () if is_done else late:
                other = None if clock.expired else self._rounded(densities, clock, 1)
                design = other if other and other.rank < design.rank else design
            yield
            hope = min(step.value, design.value)
            if self._rank[0] > 0 or (
                self._lack(hope) <= self._most_polished and is_final and not any(plan.erosion)
            ):
                end = self._polish(design, clock.at_most(spent * (2 if design.rank[0] else 1)))
                gained = (self._lack(hope) - self._lack(end.value)) * (not end.rank[0])
                self._most_polished = max(self._most_polished, 2 * gained)
        self._has_just_won = self._rank < before and self._is_sound(step.value)
        self._winner = plan if self._has_just_won else self._winner
        if len(self._values) == 1 and not self._is_sound(step.value):
            self.planned[:0] = self._planner.rescue()
        yield

    def _rounded(self, densities: Floats, clock: Clock, tries: int) -> T | None:
        """The most promising rounding. One is tried even when the time is up."""
        evaluator, chain = self._evaluator, self._chain
        admissible, brief = evaluator.admissible, clock.at_most(settings().repair_work)
        if admissible.features:
            found = [load_paths.rounded(evaluator, chain.interpolated(densities)[0], brief, tries)]
        else:
            shifts = _SHIFTS[: 1 if evaluator.is_dear else tries]
            first, *others = thresholded(admissible, chain, densities, shifts)
            found = [load_paths.admissible_near(evaluator, first, brief)]
            found += [
                evaluator.evaluate(control)
                for control in others
                if not (clock.expired or admissible.violation(control))
            ]
        if evaluator.is_dear and evaluator.has_limits and found[0]:
            found.append(self._refilled(found[0], densities, brief))
        if not (designs := [design for design in found if design]):
            return None
        self._note(min(designs, key=lambda design: design.rank))
        return self._most_promising(designs)

    def _refilled(self, best: T, densities: Floats, clock: Clock) -> T:
        """With so much more or less material that the limits on the state are just met."""
        evaluator, shift, step = self._evaluator, 0.0, _FIRST_SHIFT
        for _ in range(_REFILLS):
            (control,) = thresholded(evaluator.admissible, self._chain, densities, (shift + step,))
            if clock.expired:
                break
            trial = load_paths.admissible_near(evaluator, control, clock)
            if trial and trial.rank < best.rank:
                # Past the limit, the best lies behind.
                turn = -0.5 if best.rank[0] and not trial.rank[0] else 2.0
                best, shift, step = trial, shift + step, turn * step
            else:
                step *= -0.6
        return best

    def _most_promising(self, designs: list[T]) -> T:
        return min(designs, key=lambda design: design.rank)

    def _polish(self, current: T, clock: Clock) -> T:
        """Steps of SLIP in a shrinking trust region. With a feature, they win back its rounding."""
        evaluator, admissible = self._evaluator, self._evaluator.admissible
        steps = Subproblem(admissible, evaluator.volumes, evaluator.alpha)
        radius, failures = _RADIUS * float(evaluator.volumes @ admissible.span), 0
        while admissible.features and not (current.rank[0] or clock.expired or failures > 2):
            control = steps.step(current.gradient, current.control, radius, clock)
            if control is None or np.array_equal(control, current.control):
                break
            if (trial := evaluator.evaluate(control)) and trial.rank < current.rank:
                self._note(current := trial)
            else:
                radius, failures = radius / 2, failures + 1
        return current

    def _lack(self, value: float) -> float:
        """How far a value is from the best one. Orders of magnitude count by their number."""
        return float(np.arcsinh((value - self._rank[1]) / (abs(self._rank[1]) or 1.0)))

    def _note(self, design: T) -> None:
        if design.rank < self._rank:
            self._rank, self._control = design.rank, design.control
        self._report(design)

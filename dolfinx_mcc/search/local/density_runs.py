"""Designs by the density method: each run is rounded, repaired and polished by annealing."""

from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from dolfinx_mcc.density.chain import Chain
from dolfinx_mcc.density.method import run
from dolfinx_mcc.density.plans import Plan, Planner
from dolfinx_mcc.density.rounding import thresholded
from dolfinx_mcc.equation.densities import ModelEvaluator
from dolfinx_mcc.equation.evaluation import Evaluation, evaluate
from dolfinx_mcc.model import Floats, Model
from dolfinx_mcc.runtime import Clock
from dolfinx_mcc.search.local import load_paths
from dolfinx_mcc.search.local.descent import Descent, trust_region
from dolfinx_mcc.search.local.flips import Annealer
from dolfinx_mcc.search.local.merit import Merit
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
# Rounding fills so much more or less than the densities do. Their merit has this penalty.
_SHIFTS, _PENALTY = (0.0, -0.02, 0.02, -0.05, 0.05, 0.1), 10.0
# The polish ends after so many windows that leave more than this part of a design's lack.
_PATIENCE, _PROMISING = 3, 0.9
# A run is polished if it lacks no more than this, or twice the most that a polish has gained.
_POLISHED = 0.02


class DensityRuns:
    """The runs on one model.

    Args:
        model: It has a discrete control.
        seed: For all random choices.
        report: Gets each admissible design that is met.

    Attributes:
        planned: The plans of the opening that have not run yet.
        usual_work: That of the steps of recent runs.
        steps_left: How many more steps all runs together may take.
    """

    def __init__(
        self, model: Model, seed: int, report: Callable[[Evaluation], object] = lambda _: None
    ) -> None:
        self._model, self._report, evaluator = model, report, ModelEvaluator(model)
        self._chain = Chain(model.admissible, evaluator.stiffening)
        self._planner = Planner(evaluator, self._chain, seed)
        self._annealer = Annealer(model, seed, self._note)
        self.planned, self.steps_left = self._planner.opening(), np.inf
        # The best design, the end of each run, and the plan that led from the one to the other.
        self._rank, self._control = (np.inf, np.inf), model.admissible.centre
        self._values: list[float] = []
        self._winner: Plan | None = None
        self._last, self._has_just_won = self._chain.densities(self._control), False
        self._most_polished, self.usual_work = _POLISHED, 0.0

    def opening(self, clock: Clock, most: int, start: Floats | None = None) -> Iterator[None]:
        """The planned runs, and more until a design is sound. It pauses after each design."""
        for number in range(most):
            is_done = not self.planned and self._is_sound(min(self._values, default=-np.inf))
            if is_done or clock.expired or self.steps_left <= 0:
                return
            yield from self._course(*self._next(None if number else start), clock)

    def run(self, clock: Clock, start: Floats | None = None) -> None:
        """The next plan of the opening, or else a restart. Either may be given a start."""
        for _ in self._course(*self._next(start), clock):
            pass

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
            densities += _FAITHFUL * (chain.densities(start) - densities)
        return replace(plan, steps=int(min(plan.steps, self.steps_left))), densities

    def _course(self, plan: Plan, start: Floats, clock: Clock) -> Iterator[None]:
        """One run, which pauses after each design."""
        spent, step, before, late = 0.0, None, self._rank, deque[Floats](maxlen=_LATE)
        brief = clock.part(settings().time_for_step)
        steps = run(ModelEvaluator(self._model), self._chain, plan, start, brief)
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
        if design := self._rounded(step.densities, clock, len(_SHIFTS)):
            for densities in () if design.is_feasible or self._model.admissible.features else late:
                other = None if clock.expired else self._rounded(densities, clock, 1)
                design = other if other and other.rank < design.rank else design
            yield
            hope = min(step.value, design.value)
            if self._rank[0] > 0 or (
                self._lack(hope) <= self._most_polished and not any(plan.erosion)
            ):
                end = self._polish(design, clock.at_most(spent * (2 - design.is_feasible)))
                gained = (self._lack(hope) - self._lack(end.value)) * end.is_feasible
                self._most_polished = max(self._most_polished, 2 * gained)
        self._has_just_won = self._rank < before and self._is_sound(step.value)
        self._winner = plan if self._has_just_won else self._winner
        if len(self._values) == 1 and not self._is_sound(step.value):
            self.planned[:0] = self._planner.rescue()
        yield

    def _rounded(self, densities: Floats, clock: Clock, tries: int) -> Evaluation | None:
        """The rounding of least merit. One is tried even when the time is up."""
        model, chain, brief = self._model, self._chain, clock.at_most(settings().repair_work)
        if model.admissible.features:
            found = [load_paths.rounded(model, chain.interpolated(densities)[0], brief, tries)]
        else:
            is_dear = model.has_huge_mesh and not model.responses.has_limits
            first, *others = thresholded(
                model.admissible, chain, densities, _SHIFTS[: 1 if is_dear else tries]
            )
            repair = Subproblem(model.admissible, model.volumes, 0.0)
            nearest = repair.nearest_admissible(first, brief)
            found = [None if nearest is None else evaluate(model, nearest)]
            found += [
                evaluate(model, control)
                for control in others
                if not (clock.expired or model.admissible.violation(control))
            ]
        if not (designs := [design for design in found if design]):
            return None
        self._note(min(designs, key=lambda design: design.rank))
        merit = Merit(model.responses, min(abs(design.value) for design in designs), _PENALTY)
        return min(designs, key=merit.with_variation)

    def _polish(self, current: Evaluation, clock: Clock) -> Evaluation:
        """Anneal until a few windows in a row have gained too little."""
        if self._model.has_huge_mesh:  # A window would be too small a part of it.
            if self._model.admissible.features:
                self._note(current := trust_region(current, clock, tolerance=1e-5).best)
            return current
        least, failures = current.rank, 0
        while self._annealer.applies and not clock.expired:
            current = self._annealer.step(current)
            lack, before = self._lack(current.value), self._lack(least[1])
            is_gain = (current.rank[0], lack) < (least[0], min(before, _PROMISING * before))
            failures, least = 0 if is_gain else failures + 1, min(least, current.rank)
            # A limit that is exceeded by a little is soon met.
            if failures >= _PATIENCE * (8 if 0 < least[0] < 1 else 1) or (failures and lack > 1):
                break
        self._note(current)
        return current

    def _lack(self, value: float) -> float:
        """How far a value is from the best one. Orders of magnitude count by their number."""
        return float(np.arcsinh((value - self._rank[1]) / (abs(self._rank[1]) or 1.0)))

    def _note(self, design: Evaluation) -> None:
        if design.rank < self._rank:
            self._rank, self._control = design.rank, design.control
        self._report(design)


def descend(start: Evaluation, clock: Clock, *, max_iterations: int) -> Descent:
    """The opening as a local solver: from an admissible control to one that is no worse."""
    best, control = [start], start.control
    if not (start.model.num_free and start.model.admissible.is_finite):  # It has no densities.
        return Descent(start, 0, converged=True)

    def keep(design: Evaluation) -> None:
        best[0] = min(best[0], design, key=lambda each: each.rank)

    runs = DensityRuns(start.model, 0, keep)
    runs.steps_left = max_iterations
    # An even control says nothing about a design, and may be all void.
    is_even = np.ptp(control[start.model.admissible.span > 0]) == 0
    for _ in runs.opening(clock, settings().opening_runs, None if is_even else control):
        pass
    is_done = runs.steps_left > 0 and not clock.expired
    return Descent(best[0], int(max_iterations - runs.steps_left), is_done)

"""The course of a search with eigenvalues: designs, the best mixture, and outer approximation.

The rest is searched under the cuts so far, and the modes of its best design give further ones. With
`J = R − c·λ`, a design can beat the best only above a level of `λ`, which rises with `R`'s bound.
"""

from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from dolfinx_mcc.density.evaluator import Trial
from dolfinx_mcc.model import Floats
from dolfinx_mcc.runtime import Clock, OutOfTimeError, Runtime
from dolfinx_mcc.search.incumbent import Design
from dolfinx_mcc.search.local.density_runs import DensityRuns
from dolfinx_mcc.search.local.load_paths import admissible_near
from dolfinx_mcc.search.local.subproblem import Subproblem
from dolfinx_mcc.search.log import Progress, SearchLog
from dolfinx_mcc.search.stopping import Status
from dolfinx_mcc.search.target import Target, relative_gap
from dolfinx_mcc.settings import changed, settings
from dolfinx_mcc.spectral.cuts import Cut, highest, with_cuts
from dolfinx_mcc.spectral.evaluator import SpectralEvaluator, Vibrating
from dolfinx_mcc.spectral.mixture import mixtures
from dolfinx_mcc.spectral.rest import Rest, Task

# The parts of the time that is left for the mixture, for a bound from it, and for the restarts.
_FOR_MIXTURE, _FOR_BOUND, _FOR_RESTARTS = 0.3, 0.3, 0.5
# A mode gives a cut if it is within this part of the first. So many of the mixture's last are kept.
_NEAR, _LATE = 0.25, 24
_BISECTIONS, _NEIGHBOURS = 12, 30


class SpectralCourse[T: Trial]:
    """For the leading rank.

    Args:
        evaluator: The problem.
        rest: Bounds it without its eigenvalues.
        design_of: Makes a design from one of the rest's evaluator.
        target: The gap to reach.
        runtime: This rank alone, with the call's limits.
        history: That of any earlier search, which this one continues.
        on_change: Is called after each step, with any news in `history`.
    """

    def __init__(
        self,
        evaluator: SpectralEvaluator[T],
        rest: Rest,
        design_of: Callable[[T], Design],
        target: Target,
        runtime: Runtime,
        history: list[Progress],
        on_change: Callable[[], None],
    ) -> None:
        self._evaluator, self._rest, self._design_of = evaluator, rest, design_of
        self._target, self._runtime, self._clock = target, runtime, runtime.clock
        self.history, self.log, self._on_change = history, SearchLog(history, runtime), on_change
        self.lower, self.nodes = history[-1].lower_bound if history else -np.inf, 0
        self.best: Design | None = None
        factors = [pencil.factor for pencil in evaluator.pencils]
        self._own, self._factor = int(np.argmax(factors)), max(factors)
        self._levels = [pencil.limit for pencil in evaluator.pencils]
        self._cuts: list[Cut] = []
        self._late = deque[Cut](maxlen=_LATE)
        # Bounds on the designs below the levels, and above them on `R` and on `λ`.
        self._pruned, self._of_rest, self._highest = np.inf, -np.inf, np.inf

    @property
    def value(self) -> float:
        """The upper bound."""
        return self.best.value if self.best else np.inf

    @property
    def status(self) -> Status | None:
        """Why the search is over, if it is."""
        if self.lower == np.inf:
            return "infeasible"
        if self.value - self.lower <= self._target.allowed(self.best):
            return "optimal"
        if not self._clock.expired:
            return None
        return "interrupted" if self._clock.interrupted else "time_limit"

    def run(self, starts: dict[str, Floats], seed: int | None, node_limit: float) -> Status:
        """Try some controls, and search. Without a seed, all work goes to the bound."""
        ending: Status = "node_limit"
        try:
            for method, control in starts.items():
                if found := admissible_near(self._evaluator, control, self._clock):
                    self.accept(found, method)
            steps = self._root(seed) if node_limit else iter(())
            while not self.status and next(steps, False) is None:
                pass
            while not self.status and node_limit > self.nodes:
                if stopped := self._round(node_limit - self.nodes, self._clock):
                    ending = stopped
                    break
        except OutOfTimeError:
            ending = "time_limit"
        self._report()
        return self.status or ending

    def accept(self, found: Vibrating[T], method: str = "density") -> None:
        """Keep a design if it is the best within the limits."""
        if not found.rank[0] and found.value < self.value:
            self.best = designed(found, self._design_of, method)
            self._report()

    def _root(self, seed: int | None) -> Iterator[None]:
        evaluator, clock, policy = self._evaluator, self._clock, settings()
        admissible = evaluator.admissible
        is_field = seed is not None and admissible.integer and bool(np.any(admissible.span))
        runs = DensityRuns(evaluator, seed or 0, self.accept) if is_field else None
        if runs:
            yield from runs.opening(clock.part(_FOR_MIXTURE), 1)
        mixture = admissible.centre
        for _, mixture in mixtures(evaluator, clock.part(_FOR_MIXTURE)):  # noqa: B007
            self._cuts = evaluator.cuts(evaluator.modes, _NEAR)
            self._late.extend(cut for cut in self._cuts if cut.number == self._own)
            yield
        if not admissible.integer and (found := admissible_near(evaluator, mixture, clock)):
            self.accept(found, "mixture")
        # The designs should not wait for a semidefinite bound, which the later rounds have.
        with changed(switched_off=(*policy.switched_off, *["semidefinite"] * is_field)):
            self._round(1, clock.part(_FOR_BOUND))
        self.nodes = 1
        yield
        if not runs or np.count_nonzero(admissible.span) <= policy.few_controls / 4:
            return
        yield from runs.from_sheet(mixture, clock, is_short=False)
        yield from runs.opening(clock.part(_FOR_RESTARTS), policy.opening_runs)
        # Only a rest with states has a stronger relaxation that is worth the time.
        brief, idle = clock.part(_FOR_RESTARTS if evaluator.has_states else 1.0), 0
        while idle < policy.idle_restarts and not brief.expired:
            if relative_gap(self.lower, before := self.value) < policy.wide_gap:
                return
            if self.best:
                runs.adopt(self.best.value, self.best.control)
            runs.run(brief)
            idle = 0 if self.value < before else idle + 1
            yield

    def _round(self, node_limit: float, clock: Clock) -> Status | None:
        """One search of the rest, and the cuts of its design. Return why no other should follow."""
        evaluator, own, levels = self._evaluator, self._own, self._levels
        if self._factor and (cuts := [*self._late, *(c for c in self._cuts if c.number == own)]):
            others = with_cuts(
                evaluator.admissible, [c for c in self._cuts if c.number != own], levels
            )
            point = np.append(1.0, self.best.control if self.best else evaluator.admissible.centre)
            guess = min(cuts[-1].energy @ point / (cuts[-1].mass @ point), self._highest)
            self._highest = min(highest(others, cuts, np.nan_to_num(guess), clock), self._highest)
        before, allowed = (self._raised_level(), self.value), self._target.allowed(self.best)
        # The rest's own gap must leave room for the level to rise past its design.
        target = Target(0.0, allowed / 2) if allowed else Target(self._target.relative / 2)
        start = self.best.control if self.best else None
        task = Task(tuple(self._cuts), tuple(levels), start, target, node_limit, self._on_bound)
        outcome = self._rest.bound(task, replace(self._runtime, clock=clock))
        self.nodes += max(outcome.nodes, 1)
        is_cut_off = outcome.control is not None and self._cut_off(outcome.control, clock)
        self._report()
        if outcome.status not in ("optimal", "infeasible", "precision_limit"):
            return outcome.status
        return None if is_cut_off or (levels[own], self.value) != before else "precision_limit"

    def _cut_off(self, control: Floats, clock: Clock) -> bool:
        """Add the cuts of a design, and then those of the nearest that are left, which come cheap.

        Return whether the first design breaks its own.
        """
        evaluator, levels, count = self._evaluator, self._levels, len(self._cuts)
        for _ in range(_NEIGHBOURS if evaluator.admissible.integer else 1):
            if clock.expired or not (found := evaluator.evaluate(control)):
                break
            self.accept(found, "cuts")
            self._approach(found)
            self._raised_level()
            cuts = evaluator.cuts(found.modes, _NEAR)
            cuts = [
                c for c in cuts if with_cuts(evaluator.admissible, [c], levels).violation(control)
            ]
            self._cuts += cuts
            left = Subproblem(
                with_cuts(evaluator.admissible, self._cuts, levels), evaluator.volumes, 0.0
            )
            brief = clock.at_most(settings().repair_work)
            if not cuts or (nearest := left.nearest_admissible(control, brief)) is None:
                break
            control = nearest
        return len(self._cuts) > count

    def _approach(self, found: Vibrating[T]) -> None:
        """Between the best continuous design and one beyond a limit, the last within it."""
        if self._evaluator.admissible.integer or not (self.best and found.rank[0]):
            return
        inside, outside = self.best.control, found.control
        for _ in range(_BISECTIONS):
            middle = np.clip((inside + outside) / 2, *np.sort([inside, outside], axis=0))
            if self._clock.expired or not (trial := self._evaluator.evaluate(middle)):
                return
            inside, outside = (inside, middle) if trial.rank[0] else (middle, outside)
            if not self._evaluator.admissible.violation(middle):
                self.accept(trial, "cuts")

    def _raised_level(self) -> float:
        """Leave out the designs whose eigenvalue is too low to beat the best. Return the level."""
        cutoff, own = self._target.cutoff(self.best), self._own
        level = (self._of_rest - cutoff) / self._factor if self._factor and self.best else -np.inf
        if self._levels[own] < level < np.inf:
            self._levels[own], self._pruned = level, min(self._pruned, cutoff)
        return self._levels[own]

    def _on_bound(self, of_rest: float) -> None:
        self._of_rest = max(self._of_rest, of_rest)
        self._report()

    def _report(self) -> None:
        above = self._of_rest
        if self._factor and above < np.inf:
            above = (
                above - self._factor * self._highest
                if self._highest >= self._levels[self._own]
                else np.inf
            )
        self.lower = max(self.lower, min(self._pruned, above, self.value))
        design = self.value, self.best.method if self.best else ""
        self.log.record(self.nodes, 1, (min(self.lower, self.value), "cuts"), design)
        self._on_change()


def designed[T: Trial](
    found: Vibrating[T], design_of: Callable[[T], Design], method: str
) -> Design:
    """The rest's design, with the eigenvalue in its objective."""
    design = design_of(found.rest)
    noise = sum(p.factor * modes.noise for p, modes in zip(found.pencils, found.modes, strict=True))
    errors: dict[str, Any] = {
        "noise": design.noise + noise,
        "resolution": design.resolution + 32 * noise,
    }
    return replace(
        design,
        value=found.value,
        method=method,
        error_from_state=design.error_from_state + noise,
        **errors,
    )

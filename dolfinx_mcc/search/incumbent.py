"""The best admissible control so far, and the heuristics that propose others."""

import logging
from collections.abc import Callable
from dataclasses import dataclass
from typing import Self

import numpy as np

from dolfinx_mcc.equation.evaluation import Evaluation, evaluate
from dolfinx_mcc.model import Box, Floats, Model
from dolfinx_mcc.model.arrays import EPSILON, TINY, largest
from dolfinx_mcc.runtime import Clock, Team
from dolfinx_mcc.search.local import descent
from dolfinx_mcc.search.local.subproblem import Subproblem

logger = logging.getLogger("dolfinx_mcc")

_MOST_REMEMBERED = 100_000
# A proof charges for the worst case of rounding over a whole box, which is about this much more.
_WORST_CASE = 2.0**11


@dataclass(frozen=True, eq=False)
class Design:
    """An admissible control, its state and its objective.

    Attributes:
        noise: An objective up to this size cannot be told from zero.
        resolution: No proof can be expected to bring a bound nearer to the objective than this.
    """

    value: float
    control: Floats
    state: Floats
    noise: float
    resolution: float

    @classmethod
    def of(cls, evaluation: Evaluation) -> Self:
        """The design of an evaluation.

        Its noise is the rounding error of its value, and that of the part of `j` which the control
        makes. Neither grows with the control's bounds, or with an offset beyond its own rounding.
        """
        model, control = evaluation.model, evaluation.control
        step = control - model.admissible.nearest_zero
        effect = np.abs(np.concatenate([evaluation.derivative(step), step]))
        cancelled = 16 * EPSILON * float(effect @ (model.objective.magnitudes @ effect))
        error = evaluation.value_error + TINY**1.5
        resolution = 32 * error + _WORST_CASE * cancelled
        return cls(evaluation.value, control, evaluation.state, error + cancelled, resolution)


class Incumbent:
    """Keeps the best design among those that it is offered.

    Args:
        model: The problem.
        assumed: State bounds that the user gave. A computed state outside them is an error.
    """

    def __init__(self, model: Model, assumed: Box | None = None) -> None:
        self.model, self.assumed = model, assumed
        self.best: Design | None = None
        self._tried: set[int] = set()
        self._stationary: Design | None = None

    @property
    def value(self) -> float:
        """The upper bound."""
        return self.best.value if self.best else np.inf

    def offer(self, control: Floats) -> bool:
        """Try a control, rounded and clipped to its bounds. Return whether it is admissible."""
        control = self.model.admissible.clip(control)
        if self.model.admissible.violation(control):
            return False
        if (key := hash(control.tobytes())) not in self._tried:
            if len(self._tried) > _MOST_REMEMBERED:
                self._tried.clear()
            self._tried.add(key)
            self.accept(evaluate(self.model, control))
        return True

    def accept(self, evaluation: Evaluation | None) -> None:
        """Keep the evaluation of an admissible control if it is the best."""
        if evaluation is None:
            return
        if self.assumed is not None:
            origin = self.model.origin
            _check_within(self.assumed.shifted(origin), evaluation.state + origin)
        if evaluation.value < self.value:
            self.best = Design.of(evaluation)

    def offer_near(self, relaxed: Floats, clock: Clock, *, thorough: bool) -> None:
        """Try controls made from a relaxed one: by rounding, and by repair if that fails."""
        admissible, volumes = self.model.admissible, self.model.volumes
        if admissible.integer:
            thresholds = [0.5, 0.3, 0.7] + thorough * [0.4, 0.6, 0.1, 0.9, 0.01, 0.99]
            candidates = [np.floor(relaxed + 1 - threshold) for threshold in thresholds]
            candidates += _roundings_of_equal_volume(relaxed, volumes)
        else:
            # An interior-point method stops just short of the bounds.
            near = 1e-6 * admissible.span
            snapped = np.where(relaxed - admissible.lower < near, admissible.lower, relaxed)
            snapped = np.where(admissible.upper - relaxed < near, admissible.upper, snapped)
            candidates = [relaxed, snapped]
        if thorough:
            candidates.append(np.full(len(relaxed), np.average(relaxed, weights=volumes)))
        refused = [not self.offer(c) for c in candidates if not (self.best and clock.expired)]
        if refused and (any(refused) if thorough else all(refused)) and not clock.expired:
            self.offer_repaired(relaxed, clock.at_most(max(0.5, clock.elapsed / 20)))

    def offer_repaired(self, control: Floats, clock: Clock) -> None:
        """Try the nearest admissible control."""
        subproblem = Subproblem(self.model.admissible, self.model.volumes, self.model.alpha)
        repaired = _despite_failure(lambda: subproblem.nearest_admissible(control, clock))
        if repaired is not None:
            self.offer(repaired)

    @property
    def may_improve(self) -> bool:
        """Whether the local solvers have yet to converge from the best design."""
        return self.best is not None and self.best is not self._stationary

    def improve(self, clock: Clock, tolerance: float) -> None:
        """Run the local solvers from the best design."""
        if self.best is None or not self.may_improve or clock.expired:
            return
        start = Evaluation(self.model, self.best.control)
        if not self.model.admissible.integer:
            half = clock.at_most(clock.remaining / 2)
            smooth = _despite_failure(lambda: descent.lbfgsb(start, half, tolerance=tolerance))
            start = smooth.best if smooth else start
        end = _despite_failure(lambda: descent.trust_region(start, clock, tolerance=tolerance))
        self.accept(end.best if end else start)
        if not clock.expired:
            self._stationary = self.best

    def merge(self, team: Team) -> None:
        """Give every rank the best design of all. Collective."""
        values = team.gather(self.value)
        if min(values) < max(values):
            winner = int(np.argmin(values))
            best = team.gather(self.best if team.rank == winner else None)[winner]
            self.best = best if self.value > values[winner] else self.best


def _roundings_of_equal_volume(relaxed: Floats, volumes: Floats) -> list[Floats]:
    """Round up the largest fractions, until just short of the integral and just past it."""
    floor = np.floor(relaxed + 1e-6)
    fractions = relaxed - floor
    # Cells are numbered in spatial order, so a plateau is filled from one side.
    order = np.argsort(-fractions.round(4), kind="stable")
    count = np.searchsorted(np.cumsum(volumes[order]), volumes @ fractions)
    return [floor + (np.argsort(order) < raised) for raised in (count, count + 1)]


def _check_within(assumed: Box, state: Floats) -> None:
    """Raise if a computed state refutes the user's state bounds."""
    excess = np.maximum(assumed.state_lower - state, state - assumed.state_upper)
    if excess.max() > 1e-8 * largest(state):
        worst = np.argmax(excess)
        raise ValueError(
            f"state_bounds exclude a computed state: an admissible control gives the value "
            f"{state[worst]:g} where they allow [{assumed.state_lower[worst]:g}, "
            f"{assumed.state_upper[worst]:g}]. Widen them, or leave them out."
        )


def _despite_failure[T](heuristic: Callable[[], T]) -> T | None:
    try:
        return heuristic()
    except Exception as error:  # No bound rests on a heuristic.
        logger.warning("A local solver failed: %r", error)
        return None

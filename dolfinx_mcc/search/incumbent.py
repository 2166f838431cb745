"""The best admissible control so far."""

import logging
from dataclasses import dataclass
from typing import Self

import numpy as np

from dolfinx_mcc.equation.evaluation import RELIABLE, Evaluation, evaluate
from dolfinx_mcc.model import Box, Floats, Frame, Model
from dolfinx_mcc.model.arrays import TINY, largest
from dolfinx_mcc.model.rounding import TYPICAL
from dolfinx_mcc.runtime import Clock, Team
from dolfinx_mcc.search.local.subproblem import Subproblem

logger = logging.getLogger("dolfinx_mcc")

_MOST_REMEMBERED, _MOST_CANDIDATES = 100_000, 16
# Up to this relative error of a state, its effect on the objective is of first order.
_USABLE = 1e-3
# A gain is beyond doubt if rounding can explain only this part of it.
_CLEAR = 1e-4
# A proof charges for the worst case of rounding over a whole box, which is about this much more.
_WORST_CASE = 2.0**11


class RefutedAssumptionError(ValueError):
    """A computed state lies outside the state bounds that the user gave."""


@dataclass(frozen=True, eq=False)
class Design:
    """An admissible control, its state and its objective.

    Attributes:
        noise: An objective up to this size cannot be told from zero.
        resolution: No proof can be expected to bring a bound nearer to the objective than this.
        method: What found it.
        error_from_state: No evaluation of the objective at this state is more accurate.
        is_ill_conditioned: Whether the rounding of the matrix shows in the state and the objective.
        is_stated: Whether it is from the user's forms and in the user's values, and not a model's.
    """

    value: float
    control: Floats
    state: Floats
    noise: float
    resolution: float
    method: str
    error_from_state: float = 0.0
    is_ill_conditioned: bool = False
    is_stated: bool = False

    @classmethod
    def of(cls, evaluation: Evaluation, method: str = "") -> Self:
        """The design of an evaluation.

        Its noise is the rounding error of its value, and that of the squares in `j` if they were
        multiplied out. Neither grows with the control's bounds, with how fast the state moves, or
        with an offset beyond its own rounding.
        """
        model, control = evaluation.model, evaluation.control
        sizes = np.abs(np.append(evaluation.state, control - model.admissible.nearest_zero))
        cancelled = TYPICAL * float(sizes @ (model.objective.magnitudes @ sizes))
        error = evaluation.value_error + TINY**1.5
        costs = np.abs(model.objective.linear[model.num_states :]) @ model.admissible.span
        resolution = 32 * (error + TYPICAL * float(costs)) + _WORST_CASE * cancelled
        # A bound covers the designs that use the slack of the limits.
        resolution += 16 * largest(model.responses.slack) * abs(evaluation.value)
        found = evaluation.value, control, evaluation.state
        is_ill_conditioned = evaluation.relative_error > RELIABLE and (
            evaluation.adjoint_error > RELIABLE * abs(evaluation.value)
        )
        errors = evaluation.error_from_state, is_ill_conditioned
        return cls(*found, error + cancelled, resolution, method, *errors)

    def reported(self, stated: float) -> float:
        """The value of the user's forms, or its own if they agree: that keeps more digits."""
        agree = abs(stated - self.value) <= self.error_from_state and not self.is_ill_conditioned
        return self.value if agree else stated


class Incumbent:
    """Keeps the best design among those that it is offered.

    Args:
        model: The problem.
        assumed: State bounds that the user gave. A computed state outside them is an error.

    Attributes:
        best: It meets all limits.
        nearest: While there is none, the one that exceeds them least, on this rank.
    """

    def __init__(self, model: Model, assumed: Box | None = None) -> None:
        self.model, self.assumed = model, assumed
        self.best: Design | None = None
        self.nearest: Design | None = None
        self._least_excess = np.inf
        self._doubtful: list[Design] = []
        self._former: list[Design] = []
        self._tried: set[int] = set()
        self._least_error = self._usual_size = np.inf

    @property
    def value(self) -> float:
        """The upper bound."""
        return self.best.value if self.best else np.inf

    @property
    def start(self) -> Design | None:
        """The design for heuristics to improve, which may exceed a limit."""
        return self.best or self.nearest

    def offer(self, control: Floats, method: str = "") -> bool:
        """Try a control, rounded and clipped to its bounds. Return whether it is admissible.

        Its state may still exceed a limit.
        """
        control = self.model.admissible.clip(control)
        if self.model.admissible.violation(control):
            return False
        if (key := hash(control.tobytes())) not in self._tried:
            if len(self._tried) > _MOST_REMEMBERED:
                self._tried.clear()
            self._tried.add(key)
            self.accept(evaluate(self.model, control), method)
        return True

    def accept(self, evaluation: Evaluation | None, method: str) -> None:
        """Keep the evaluation of an admissible control if it is the best.

        One of a condensed model is only a hint.
        """
        if evaluation is None:
            return
        if evaluation.model is not self.model:
            if evaluation.value < self.value and (evaluation.is_feasible or not self.best):
                self.offer(evaluation.control, method)
            return
        if not evaluation.is_feasible:
            if not self.best and evaluation.excess < self._least_excess:
                self.nearest, self._least_excess = Design.of(evaluation, method), evaluation.excess
            is_better = evaluation.may_be_feasible and evaluation.value < self.value
            if is_better and self._is_reliable(evaluation):
                self._doubtful = _best_few([*self._doubtful, Design.of(evaluation, method)])
            return
        self._check(evaluation.state)
        if evaluation.value < self.value and self._is_reliable(evaluation):
            self.best = Design.of(evaluation, method)
            if self.model.responses.has_limits:
                self._former = _best_few([*self._former, self.best])

    def adopt(self, design: Design) -> None:
        """Try a design whose state is known and reliable."""
        if not self.model.admissible.violation(design.control):
            self._check(design.state)
            self._tried.add(hash(design.control.tobytes()))
            self.best = design if design.value < self.value else self.best

    def offer_repaired(self, control: Floats, clock: Clock, method: str = "") -> None:
        """Try the nearest admissible control."""
        subproblem = Subproblem(self.model.admissible, self.model.volumes, self.model.alpha)
        try:
            repaired = subproblem.nearest_admissible(control, clock)
        except Exception as error:  # No bound rests on a repair.
            logger.warning("The repair of a control failed: %r", error)
            return
        if repaired is not None:
            self.offer(repaired, method)

    def _check(self, state: Floats) -> None:
        if self.assumed is not None:
            _check_within(self.model.frame, self.assumed, state)

    def _is_reliable(self, evaluation: Evaluation) -> bool:
        """Whether the state is accurate, or as accurate as this problem's states get.

        Next to a resonance, rounding alone can make an objective look low. An island that floats
        in a void is as uncertain, but the objective hardly depends on it, or gains far more.
        """
        error, size = evaluation.relative_error, abs(evaluation.value)
        if error < self._least_error:
            self._least_error, self._usual_size = error, size
        gain = min(self.value - evaluation.value, size)
        if not self.model.admissible.integer:  # It can creep up to a resonance, and gain for ever.
            gain = min(gain, self._usual_size)
        harmless = max(RELIABLE * size, _CLEAR * gain)
        is_harmless = error < _USABLE and evaluation.adjoint_error <= harmless
        return error <= max(RELIABLE, 1e3 * self._least_error) or is_harmless

    def candidates(self, team: Team) -> list[Design]:
        """Designs of all ranks for the user's own expressions to judge, best first. Collective.

        Besides the best, they are those that rounding leaves in doubt, and those that were best.
        """
        own = [*self._doubtful, *self._former, *filter(None, [self.best])]
        every = {d.control.tobytes(): d for designs in team.gather(own) for d in designs}
        return sorted(every.values(), key=lambda design: design.value)

    def merge(self, team: Team) -> None:
        """Give every rank the best design of all. Collective."""
        values = team.gather(self.value)
        if min(values) < max(values):
            winner = int(np.argmin(values))
            best = team.gather(self.best if team.rank == winner else None)[winner]
            self.best = best if self.value > values[winner] else self.best


def _best_few(designs: list[Design]) -> list[Design]:
    return sorted(designs, key=lambda design: design.value)[:_MOST_CANDIDATES]


def _check_within(frame: Frame, assumed: Box, state: Floats) -> None:
    """Raise if a computed state refutes the user's state bounds."""
    excess = np.maximum(assumed.state_lower - state, state - assumed.state_upper)
    excess -= 1e-8 * (largest(state) + np.abs(frame.origin))
    if excess.max() > 0:
        worst, assumed, state = (
            np.argmax(excess),
            frame.stated_box(assumed),
            frame.stated_state(state),
        )
        raise RefutedAssumptionError(
            f"state_bounds exclude a computed state: an admissible control gives the value "
            f"{state[worst]:g} where they allow [{assumed.state_lower[worst]:g}, "
            f"{assumed.state_upper[worst]:g}]. Widen them, or leave them out."
        )

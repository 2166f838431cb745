"""Local solvers. Each starts from an admissible control and returns one that is no worse.

One that exceeds a limit of the responses is worse than any that exceeds it less.
"""

from dataclasses import dataclass

import numpy as np

from dolfinx_mcc.equation.evaluation import Evaluation, evaluate
from dolfinx_mcc.model import Floats, Model
from dolfinx_mcc.model.arrays import largest
from dolfinx_mcc.runtime import Clock
from dolfinx_mcc.search.local.merit import Merit
from dolfinx_mcc.search.local.restoration import linearisation, restored
from dolfinx_mcc.search.local.subproblem import Subproblem

# A step must achieve this fraction of the decrease that its model predicts.
_SUFFICIENT_DECREASE = 1e-3


@dataclass(frozen=True, eq=False)
class Descent:
    """Where a local solver ended, after how many iterations, and whether by its own criterion."""

    best: Evaluation
    iterations: int
    converged: bool


def trust_region(
    start: Evaluation,
    clock: Clock,
    *,
    radius: float | None = None,
    tolerance: float = 1e-9,
    max_iterations: int = 1000,
) -> Descent:
    """Sequential linear programming with exact total variation: SLIP, if the control is integer.

    Args:
        start: An admissible control.
        clock: Stops the iteration.
        radius: The largest trust region, in the L¹ norm.
        tolerance: Stop when the predicted decrease is below this fraction of the objective.
        max_iterations: The most subproblems.
    """
    model, current = start.model, restored(start, clock)
    del start  # Its factors may be a good part of all memory.
    admissible = model.admissible
    whole = float(model.volumes @ admissible.span)
    one_step = model.volumes.min() * admissible.levels.least_step
    smallest = one_step * (1 - 1e-6) if admissible.integer else 1e-12 * whole
    # Where the span is only a guess, a continuous step may outgrow it.
    may_grow = radius is None and admissible.usual is not None and not admissible.integer
    levels = admissible.levels
    few_steps = 4 * smallest * (levels.longest_step / levels.least_step)
    radius = max(whole / 64, few_steps) if radius is None else radius
    largest_radius = np.inf if may_grow else radius
    for iteration in range(max_iterations):
        if radius <= smallest:
            return Descent(current, iteration, converged=True)
        control = current.control
        if clock.expired or not current.is_feasible:
            return Descent(current, iteration, converged=False)
        linearised, slope = linearisation(current)
        subproblem = Subproblem(linearised, model.volumes, model.alpha)
        if (step := subproblem.step(slope, control, radius, clock)) is None:
            return Descent(current, iteration, converged=False)
        predicted = current.gradient @ (control - step)
        predicted += model.alpha * (model.variation(control) - model.variation(step))
        if predicted <= tolerance * abs(current.value) or (model.has_large_mesh and clock.expired):
            return Descent(current, iteration + 1, converged=not clock.expired)
        trial = current.at(step)
        trial = restored(trial, clock) if trial and not admissible.integer else trial
        if (
            trial
            and trial.is_feasible
            and current.value - trial.value >= _SUFFICIENT_DECREASE * predicted
        ):
            # Integer steps cannot shrink gradually, so SLIP starts each from the full radius.
            current = trial
            radius = largest_radius if admissible.integer else min(2 * radius, largest_radius)
        else:
            radius = min(radius, float(model.volumes @ np.abs(step - control))) / 2
    return Descent(current, max_iterations, converged=False)


def lbfgsb(
    start: Evaluation,
    clock: Clock,
    *,
    smoothing: float | None = None,
    tolerance: float = 1e-9,
    max_iterations: int = 1000,
) -> Descent:
    """L-BFGS-B on the objective with Huber-smoothed total variation.

    Constraints enter through an augmented Lagrangian, and an LP or a projection removes what is
    left of their violation.

    Args:
        start: An admissible control.
        clock: Stops the iteration.
        smoothing: Jumps below this size are charged quadratically. By default 1e-4 of the range.
        tolerance: Stop when an iteration gains less than this fraction of the objective.
        max_iterations: The most iterations for each value of the multipliers.
    """
    from scipy.optimize import minimize

    model, admissible = start.model, start.model.admissible
    width = admissible.span
    if not np.any(width):
        return Descent(start, 0, converged=True)
    merit = _SmoothMerit(model, smoothing or 1e-4 * largest(width), abs(start.value) or 1.0)
    # In these variables the Euclidean norm is the L² norm, whatever the mesh and the units.
    unit = largest(width) * np.sqrt(model.volumes.sum() / model.volumes)

    def objective(variables: Floats) -> tuple[float, Floats]:
        value, gradient = merit(variables * unit)
        return value, gradient * unit

    def watch_clock(_: Floats) -> None:
        if clock.expired:
            raise StopIteration

    control, iterations, converged = start.control, 0, False
    for _ in range(12):
        if clock.expired:
            break
        result = minimize(
            objective,
            control / unit,
            jac=True,
            method="L-BFGS-B",
            bounds=np.column_stack([admissible.lower / unit, admissible.upper / unit]),
            callback=watch_clock,
            options={
                "maxiter": max_iterations,
                "maxfun": 3 * max_iterations,
                "ftol": tolerance / 100,
                "gtol": 0,
            },
        )
        control, iterations = admissible.clip(result.x * unit), iterations + result.nit
        if merit.update_multipliers(control) < 1e-6:
            converged = result.nit < max_iterations and not clock.expired
            break
    repaired = Subproblem(admissible, model.volumes, 0.0).nearest_admissible(control, clock)
    end = None if repaired is None else evaluate(model, repaired)
    end = end and restored(end, clock)
    return Descent(end if end and end.rank < start.rank else start, iterations, converged)


class _SmoothMerit:
    """The smoothed objective over its size, plus an augmented Lagrangian for the constraints."""

    def __init__(self, model: Model, smoothing: float, size: float) -> None:
        self._model, self._smoothing, self._size = model, smoothing, size
        admissible = model.admissible
        budget_size = admissible.budget if 0 < admissible.budget < np.inf else 1.0
        self._scales = 1 / np.append(
            np.where(admissible.row_size > 0, admissible.row_size, 1), budget_size
        )
        self._lower = np.append(admissible.row_lower, -np.inf) * self._scales
        self._upper = np.append(admissible.row_upper, admissible.budget) * self._scales
        self._multipliers, self._penalty = np.zeros(len(self._scales)), 10.0
        self._merit = Merit(model.responses, size, self._penalty)

    def __call__(self, control: Floats) -> tuple[float, Floats]:
        model = self._model
        evaluation = evaluate(model, control)
        if evaluation is None:
            return 1e30, np.zeros(len(control))
        variation, slope = self._huber(control)
        multipliers = self._next_multipliers(control, variation)
        value = (self._merit(evaluation) + model.alpha * variation) / self._size
        gradient = (self._merit.gradient(evaluation) + model.alpha * slope) / self._size
        *by_row, by_budget = multipliers * self._scales
        gradient += model.admissible.rows.T @ np.array(by_row) + by_budget * slope
        return value + float(multipliers @ multipliers) / (2 * self._penalty), gradient

    def update_multipliers(self, control: Floats) -> float:
        """Take the method's outer step, and return how far the constraints were from holding."""
        multipliers = self._next_multipliers(control, self._huber(control)[0])
        violation = largest(multipliers - self._multipliers) / self._penalty
        if self._model.responses and (evaluation := evaluate(self._model, control)):
            violation = max(violation, self._merit.update(evaluation))
        self._multipliers, self._penalty = multipliers, 4 * self._penalty
        self._merit.penalty = self._penalty
        return violation

    def _huber(self, control: Floats) -> tuple[float, Floats]:
        """The smoothed total variation and its gradient."""
        variation = self._model.variation
        jumps = variation.jumps(control)
        slopes = np.clip(jumps / self._smoothing, -1, 1)
        value = variation.weight @ (slopes * (jumps - self._smoothing * slopes / 2))
        return float(value), variation.divergence(variation.weight * slopes, len(control))

    def _next_multipliers(self, control: Floats, variation: float) -> Floats:
        values = np.append(self._model.admissible.rows @ control, variation) * self._scales
        shifted = values + self._multipliers / self._penalty
        return self._penalty * (shifted - np.clip(shifted, self._lower, self._upper))

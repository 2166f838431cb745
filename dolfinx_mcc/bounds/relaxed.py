"""Solve a relaxation, and keep only what its multipliers prove."""

import logging
from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from dolfinx_mcc.backends import qp
from dolfinx_mcc.backends.factor import Factor
from dolfinx_mcc.backends.mumps import has_mumps
from dolfinx_mcc.backends.program import Solution
from dolfinx_mcc.bounds.certificate import (
    Certificate,
    Multipliers,
    certify,
    no_multipliers,
    proves_empty,
)
from dolfinx_mcc.bounds.mccormick import McCormick, counted_edges
from dolfinx_mcc.model import Box, Floats, Model
from dolfinx_mcc.model.arrays import TINY, from_entries, largest, power_of_two
from dolfinx_mcc.runtime import Clock, Runtime, memory
from dolfinx_mcc.settings import settings

logger = logging.getLogger("dolfinx_mcc")

# A state interval narrower than this fraction of the largest state counts as a point.
_THIN = 1e-9
# The inverse of the operator magnifies residuals of the state equation, so its rows weigh more.
_EQUATION_SIZE = 1024.0
# The objective is a sum over many cells, whose multipliers should not drown in regularisation.
_OBJECTIVE_SIZE = 64.0


@dataclass(frozen=True, eq=False)
class Relaxed:
    """The outcome of solving a relaxation.

    Attributes:
        certificate: Its bound is infinite if the relaxation is proved to be empty.
        multipliers: They gave the certificate, and give one for any other box too.
        state: The solver's states, clipped to the box.
        control: The solver's controls, clipped to the box.
        products: The solver's `z`.
        converged: Whether the bound is as near to the solver's objective as was asked.
        solver: Whose answer this is, or None if no solver gave a usable one.
    """

    certificate: Certificate
    multipliers: Multipliers
    state: Floats
    control: Floats
    products: Floats
    converged: bool
    solver: str | None

    @property
    def bound(self) -> float:
        """The safe lower bound."""
        return self.certificate.bound


class ScaledRelaxation:
    """The relaxation in variables of unit size, without its fixed controls and linear products.

    Four inequalities around a product whose state or control is fixed would have no interior,
    which upsets interior-point methods. The variables `(x, w, z, t)` are `matrix·ξ + shift`.

    Without products, the box of states may be far too wide to set their scale. If a `state_size` is
    given, it does that, and the program leaves the states free.
    """

    def __init__(
        self, model: Model, box: Box, objective_size: float, state_size: float | None = None
    ) -> None:
        model = model.with_cuts(box, np.append(box.state_centre, box.control_centre))
        self.model, self.box = model, box
        variation = model.variation
        self._is_boxed = is_boxed = state_size is None
        state_size = power_of_two(state_size or box.state_scale(model.probes))
        free = box.control_width > 0
        y_lower, y_upper, w_lower, w_upper = model.product_bounds(box)
        nonlinear = np.flatnonzero((w_upper > w_lower) & (y_upper - y_lower > _THIN * state_size))
        edges = counted_edges(model, model.alpha)
        edges = edges[free[variation.head[edges]] | free[variation.tail[edges]]]
        self.mccormick = mccormick = McCormick(model, box, nonlinear, edges)

        # z is the plane through the corner (y_lower, w_lower), plus a variable if it is nonlinear.
        control_size = power_of_two(box.control_width)
        bulge = state_size * control_size[model.product_control[nonlinear]]
        jump_size = np.maximum(
            *((control_size * free)[ends[edges]] for ends in (variation.head, variation.tail))
        )
        is_magnitude = np.arange(len(mccormick.maxima)) < model.responses.num_magnitudes
        counts = model.num_states, int(free.sum()), len(nonlinear), len(edges), len(is_magnitude)
        states, controls, bulges, jumps, maxima = np.split(
            np.arange(sum(counts)), np.cumsum(counts)[:-1]
        )
        moving = np.flatnonzero(w_upper > w_lower)
        owner, z = model.product_control[moving], mccormick.product_variables
        self.matrix = from_entries(
            (len(mccormick.program.linear), sum(counts)),
            (mccormick.states, states, state_size),
            (mccormick.controls[free], controls, control_size[free]),
            (z, model.product_state, state_size * w_lower),
            (
                z[moving],
                controls[np.cumsum(free)[owner] - 1],
                y_lower[moving] * control_size[owner],
            ),
            (z[nonlinear], bulges, bulge),
            (mccormick.jumps, jumps, jump_size),
            (mccormick.maxima, maxima, np.where(is_magnitude, 1.0, power_of_two(objective_size))),
        )
        self.matrix.eliminate_zeros()
        centre = box.state_centre * is_boxed
        products = model.products(centre, box.control_lower)
        self.shift = np.concatenate(
            [centre, box.control_lower, products, np.zeros(sum(counts[3:]))]
        )

        # The inequalities of a nonlinear product already bound its state.
        radius = np.full(model.num_states, np.inf)
        if is_boxed:
            radius[model.probes] = box.state_width[model.probes] / 2 / state_size + 1e-7
        radius[model.product_state[nonlinear]] = np.inf
        rest = np.full(sum(counts[2:]), np.inf)
        program = mccormick.program.substituted(
            self.matrix,
            self.shift,
            np.concatenate([-radius, np.zeros(free.sum()), -rest]),
            np.concatenate([radius, (box.control_width / control_size)[free], rest]),
        )
        self.objective_scale = _OBJECTIVE_SIZE / power_of_two(objective_size)
        self.row_scales = program.row_scales()
        self.row_scales[: model.num_states] *= _EQUATION_SIZE
        self.program = program.scaled(self.objective_scale, self.row_scales)

    def interpret(
        self,
        solution: Solution,
        solver: str,
        tolerance: float,
        relative_error: float = 0.0,
        model: Model | None = None,
    ) -> Relaxed:
        """Turn a solver's answer into a safe bound, on this model or on one of the same shape."""
        model, box, mccormick = model or self.model, self.box, self.mccormick
        point = self.matrix @ np.nan_to_num(solution.point, posinf=0, neginf=0) + self.shift
        state = np.clip(point[mccormick.states], box.state_lower, box.state_upper)
        control = np.clip(point[mccormick.controls], box.control_lower, box.control_upper)
        multipliers = mccormick.multipliers(
            solution.multipliers * self.row_scales / self.objective_scale
        )
        centre = np.concatenate([point[mccormick.states], control])
        if not self._is_boxed:
            # So wide a box would magnify any error of the solver's adjoint. One solve has none.
            weights = model.responses.valid_weights(multipliers.responses)
            slope = model.objective.gradient(centre) + model.responses.rows.gradient(
                weights, centre
            )
            slope = slope[: model.num_states]
            adjoint = -Factor(model.operator, model.is_3d).solve_transposed(slope)
            multipliers = replace(multipliers, adjoint=adjoint)
        certificate = certify(model, box, multipliers, centre)
        value = model.value(state, control)
        converged = abs(value - certificate.bound) <= max(tolerance, relative_error * abs(value))
        converged &= solution.status != "infeasible"
        if solution.status != "solved" and proves_empty(model, box, multipliers):
            certificate, converged = replace(certificate, bound=np.inf), True
        products = point[mccormick.product_variables]
        return Relaxed(certificate, multipliers, state, control, products, converged, solver)


def plan_solvers(model: Model, preferred: str | None, runtime: Runtime) -> list[str]:
    """The solvers to try in turn. Refuses a relaxation that cannot fit the memory. Collective."""
    entries = runtime.lead(lambda: model_fill(model))
    needed = memory.for_relaxation(entries, model.num_products)
    memory.require(needed, runtime.memory_budget, "Solving this relaxation")
    return solvers_for(model, preferred, entries)


def solvers_for(model: Model, preferred: str | None, factor_entries: int) -> list[str]:
    """The solvers to try in turn, given the size of the state equation's factors."""
    is_heavy = factor_entries > settings().heavy_fill * model.num_states
    others = qp.solver_order(preferred, heavy_fill=is_heavy)
    suits_barrier = model.has_large_mesh and has_mumps() and settings().uses(qp.BARRIER)
    return [qp.BARRIER, *others] if suits_barrier and not preferred else others


def model_fill(model: Model) -> int:
    """The number of entries in the factors of any matrix with the state equation's pattern."""
    if model.has_large_mesh and model.factor_entries:
        return model.factor_entries
    pattern = model.pattern
    return Factor(pattern + sp.diags_array(2 * pattern.sum(axis=1) + TINY), model.is_3d).num_entries


def solve_relaxation(
    model: Model,
    box: Box,
    solvers: list[str],
    clock: Clock,
    *,
    objective_size: float,
    accuracy: float = 1e-9,
    cutoff: float = np.inf,
    max_iterations: int = 100,
    relative_error: float = 0.0,
    state_size: float | None = None,
) -> Relaxed:
    """Try the solvers in turn until one converges, and return the best bound.

    Args:
        model: The problem.
        box: The bounds.
        solvers: The solvers' names.
        clock: No further solver starts after it expires.
        objective_size: The order of magnitude of the optimum.
        accuracy: What to ask of the solver, relative to that size.
        cutoff: A bound that reaches this is good enough.
        max_iterations: The iteration limit of each solver.
        relative_error: This fraction of the optimum is small enough, whatever the accuracy.
        state_size: See `ScaledRelaxation`.
    """
    if (best := unsolved(model, box)).bound == np.inf:
        return replace(best, converged=True)
    scaled = ScaledRelaxation(model, box, objective_size, state_size)
    effort = qp.Effort(
        _OBJECTIVE_SIZE * accuracy, max_iterations, clock, relative_error, model.is_3d
    )
    unstoppable = clock.solves(settings().solves_for_unstoppable_qp)
    if has_mumps() and clock.would_overrun(unstoppable):
        if model.has_large_mesh and solvers[0] != qp.BARRIER:
            logger.info(
                "The barrier stands in for %s, which might overrun the time limit.", solvers[0]
            )
        solvers = [qp.BARRIER]
    for solver in solvers:
        try:
            solution = qp.solve_qp(scaled.program, solver, effort)
            found = scaled.interpret(
                solution, solver, 1e3 * accuracy * objective_size, 3 * relative_error
            )
        except Exception as error:  # Whatever a solver raises, the next may succeed.
            logger.warning("The QP solver %s failed: %r", solver, error)
            continue
        if found.bound > best.bound or (found.converged and best.solver is None):
            best = found
        if found.converged:
            return replace(best, converged=True)
        if best.bound >= cutoff or not clock.allows(unstoppable):
            break
    return best


def solve_accurately(
    model: Model, box: Box, solvers: list[str], clock: Clock, max_iterations: int
) -> Relaxed:
    """Solve, and solve again if the optimum turns out far smaller than it was scaled for."""
    size, attempts = objective_size(model, box, np.inf), []
    for _ in range(3):
        found = solve_relaxation(
            model,
            box,
            solvers,
            clock,
            objective_size=size,
            accuracy=1e-10,
            max_iterations=max_iterations,
        )
        attempts.append(found)
        previous, size = size, objective_size(model, box, model.value(found.state, found.control))
        if not found.converged or found.bound == np.inf or size > 1e-2 * previous:
            break
    return max(attempts, key=lambda attempt: attempt.bound)


def objective_size(model: Model, box: Box, upper: float) -> float:
    """The order of magnitude of the optimum, from an upper bound that may be zero or infinite."""
    centre = np.concatenate([box.state_centre, box.control_magnitude])
    terms = model.objective.size(centre)
    if responses := model.responses:
        terms += responses.cost(responses.rows.term_sizes(centre))
    jump = model.alpha * largest(box.control_width) * largest(model.variation.weight)
    size = terms + jump if upper == np.inf else max(abs(upper), 1e-7 * (terms + jump))
    widths = np.concatenate([box.state_width, box.control_width])
    return max(size or model.objective.term_size(centre, widths), TINY**2)


def unsolved(model: Model, box: Box) -> Relaxed:
    """What the box proves without a solver."""
    state, control, multipliers = box.state_centre, box.control_centre, no_multipliers(model)
    certificate = certify(model, box, multipliers, np.concatenate([state, control]))
    if model.responses.has_limits and _exceeds_a_limit(model, box):
        certificate = replace(certificate, bound=np.inf)
    products = model.products(state, control)
    return Relaxed(certificate, multipliers, state, control, products, False, None)


@np.errstate(all="ignore")
def _exceeds_a_limit(model: Model, box: Box) -> bool:
    """Whether one limit alone is proved to admit no point of the box."""
    centre = np.append(box.state_centre, box.control_centre)
    model = model.with_cuts(box, centre)
    responses, values = model.responses, model.responses(centre)
    reach = abs(responses.rows.jacobian(centre)) @ np.append(box.state_width, box.control_width) / 2
    least = (values - reach)[responses.limits]
    weights = responses.active_weights(values, 1.0 * (least == least.max()))
    ray = replace(no_multipliers(model), responses=weights)
    return bool(least.max() > 0) and proves_empty(model, box, ray)

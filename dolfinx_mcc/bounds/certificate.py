"""Safe bounds: what any multipliers prove, however they were found.

The objective is convex, so it lies above its tangent at any point. Add multiples of the
constraints to that tangent, and minimise the sum in closed form over the box and the McCormick
envelopes (Neumaier and Shcherbina's method). A solver's word plays no part: poor multipliers
only give a poor bound. Responses enter by tangents that lie below them on the box.
"""

from dataclasses import dataclass, field, replace

import numpy as np

from dolfinx_mcc.equation.evaluation import Evaluation
from dolfinx_mcc.model import Box, Ellipsoid, Floats, Model
from dolfinx_mcc.model.arrays import sum_by
from dolfinx_mcc.model.rounding import PAIRWISE_SUM, SHORT_EXPRESSION, of_operations
from dolfinx_mcc.runtime import work


@dataclass(frozen=True, eq=False)
class Multipliers:
    """Multipliers for the constraints of a relaxation. Any finite values are valid.

    Attributes:
        adjoint: `p`, for the state equation.
        transfer: `μ`: how much of its state's cost each product takes over.
        flow: `λ`, for the jumps.
        rows: For the linear constraints on the control, positive at their upper limits.
        budget: For the budget on the total variation.
        responses: The responses' weights. They are scaled to valid ones, and all zero if there are
            none.
    """

    adjoint: Floats
    transfer: Floats
    flow: Floats
    rows: Floats
    budget: float
    responses: Floats = field(default_factory=lambda: np.zeros(0))


@dataclass(frozen=True, eq=False)
class Certificate:
    """A lower bound over a box, and what each step away from the minimiser adds to it.

    Every point of the relaxation has an objective of at least

        bound + ½‖v − centre‖²_Q + Σ |cost|·(distance of w from its cheaper bound)
              + Σ (capacity·|jump| − flow·jump),

    and each of these terms is nonnegative.
    """

    bound: float
    centre: Floats
    control_cost: Floats
    flow: Floats
    capacity: Floats

    def ellipsoid(self, cutoff: float) -> Ellipsoid:
        """Where the points lie whose objective is at most the cutoff."""
        return Ellipsoid(self.centre, max(cutoff - self.bound, 0.0) * (1 + SHORT_EXPRESSION))


@np.errstate(all="ignore")
def certify(model: Model, box: Box, multipliers: Multipliers, centre: Floats) -> Certificate:
    """Bound the objective from below, by its tangent at `centre = (x, w)`."""
    objective = model.objective
    anchor, step = objective.anchor, centre - objective.anchor
    curvature = objective.hessian @ step
    gradient = curvature + objective.linear
    intercept = objective.constant - np.sum(step * curvature) / 2 - np.sum(gradient * anchor)
    bound, cost, flow, capacity = _minimise(
        model.with_cuts(box, centre), box, multipliers, gradient, 1.0
    )

    lower = np.concatenate([box.state_lower, box.control_lower])
    upper = np.concatenate([box.state_upper, box.control_upper])
    reach = np.abs(step) + np.maximum(upper - anchor, anchor - lower)
    error = reach @ (objective.slope_rounding(step))
    error += PAIRWISE_SUM * (abs(objective.constant) + np.abs(step) @ np.abs(curvature))
    error += PAIRWISE_SUM * (np.abs(gradient) @ np.abs(anchor))
    error += objective.indefiniteness @ np.maximum(upper - centre, centre - lower) ** 2
    return Certificate(_finite(intercept + bound - error), centre, cost, flow, capacity)


def certify_control(model: Model, box: Box, evaluation: Evaluation) -> float:
    """Bound the objective in a box with one control, by that control's own adjoint."""
    if not evaluation.is_feasible:
        cuts = model.with_cuts(box, evaluation.point)
        if proves_empty(cuts, box, _ray_of(evaluation)):
            return np.inf
    return certify(model, box, multipliers_of(evaluation), evaluation.point).bound


def multipliers_of(evaluation: Evaluation) -> Multipliers:
    """The multipliers that make a control's state stationary."""
    model, control, adjoint = evaluation.model, evaluation.control, evaluation.adjoint
    return replace(
        no_multipliers(model),
        adjoint=adjoint,
        transfer=(model.coupling.T @ adjoint) * control[model.product_control],
        flow=model.alpha * model.variation.weight * np.sign(model.variation.jumps(control)),
        responses=evaluation.weights,
    )


def _ray_of(evaluation: Evaluation) -> Multipliers:
    """The multipliers for the limit that the control exceeds most, in place of the objective."""
    model, responses, values = evaluation.model, evaluation.model.responses, evaluation.responses
    excesses = (values - responses.slack)[responses.limits]
    weights = responses.active_weights(values, 1.0 * (excesses == excesses.max()))
    weights = responses.valid_weights(weights, of_objective=0.0)
    slope = responses.rows.gradient(weights, evaluation.point)[: model.num_states]
    adjoint = -evaluation.factor.solve_transposed(slope)
    transfer = (model.coupling.T @ adjoint) * evaluation.control[model.product_control]
    return replace(no_multipliers(model), adjoint=adjoint, transfer=transfer, responses=weights)


def least_state(model: Model, box: Box, multipliers: Multipliers, state: int, sign: float) -> float:
    """A lower bound on `sign·x[state]` over the relaxation."""
    gradient = np.zeros(model.num_states + model.num_controls)
    gradient[state] = sign
    return _minimise(model, box, multipliers, gradient, of_objective=0.0)[0]


def proves_empty(model: Model, box: Box, ray: Multipliers) -> bool:
    """Whether the multipliers show that the relaxation has no point: they bound 0 from below."""
    gradient = np.zeros(model.num_states + model.num_controls)
    return _minimise(model, box, ray, gradient, of_objective=0.0)[0] > 0


def no_multipliers(model: Model) -> Multipliers:
    """Multipliers of zero, with which the bound rests on the box alone."""
    sizes = (model.num_states, model.num_products, len(model.variation.weight))
    adjoint, transfer, flow = (np.zeros(size) for size in sizes)
    return Multipliers(adjoint, transfer, flow, np.zeros(len(model.admissible.row_lower)), 0.0)


def _of_responses(
    model: Model, box: Box, given: Floats, of_objective: float
) -> tuple[Floats, float]:
    """The slope of their part of the Lagrangian, and its constant less all rounding."""
    responses, sizes = model.responses, np.append(box.state_magnitude, box.control_magnitude)
    assert responses.are_affine
    weights = responses.valid_weights(given if len(given) else 0 * responses.slack, of_objective)
    constant = weights @ (responses.rows(0 * sizes) - responses.slack)
    error = of_operations(2 * len(weights) + 16) * (weights @ responses.rows.term_sizes(sizes))
    return responses.rows.gradient(weights, 0 * sizes), float(constant - error)


def _finite(bound: float) -> float:
    return float(bound) if np.isfinite(bound) else -np.inf


@np.errstate(all="ignore")
def _minimise(
    model: Model,
    box: Box,
    multipliers: Multipliers,
    gradient: Floats,
    of_objective: float,
) -> tuple[float, Floats, Floats, Floats]:
    """Bound `gradient·(x, w)` plus a multiple of the objective's variation and maxima.

    Also return the costs, flows and capacities. The bound covers controls that violate a
    constraint by no more than its tolerance.
    """
    admissible, variation = model.admissible, model.variation
    num_states, num_controls = model.num_states, model.num_controls
    adjoint, transfer = multipliers.adjoint, multipliers.transfer

    budget = max(multipliers.budget, 0.0) if np.isfinite(admissible.budget) else 0.0
    capacity = (of_objective * model.alpha + budget) * variation.weight * (1 - SHORT_EXPRESSION)
    flow = np.clip(multipliers.flow, -capacity, capacity)
    limits = np.where(multipliers.rows > 0, admissible.row_upper, admissible.row_lower)
    rows = np.where(np.isfinite(limits), multipliers.rows, 0.0)
    constants = [-adjoint * model.source, -rows * np.where(rows != 0, limits, 0.0)]
    constants.append(-np.abs(rows) * admissible.row_slack)
    if budget:
        constants.append(np.array([-budget * (admissible.budget + admissible.budget_slack)]))

    if model.responses:
        slope, constant = _of_responses(model, box, multipliers.responses, of_objective)
        gradient, constants = gradient + slope, [*constants, np.array([constant])]

    state_cost, control_cost, product_cost = model.adjoint_costs(adjoint)
    state_cost = state_cost + gradient[:num_states] + model.per_state(transfer)
    control_cost = control_cost + gradient[num_states:] + admissible.columns @ rows
    control_cost += variation.divergence(flow, num_controls)
    state_terms = np.minimum(state_cost * box.state_lower, state_cost * box.state_upper)

    # The envelopes of one control's products are the convex hull of two boxes, one at each of its
    # bounds. So the minimum is at one of those bounds.
    y_lower, y_upper, _, _ = model.product_bounds(box)
    ends = []
    for control in (box.control_lower, box.control_upper):
        slope = product_cost * control[model.product_control] - transfer
        products = model.per_control(np.minimum(slope * y_lower, slope * y_upper))
        ends.append(control_cost * control + products)
    terms = np.concatenate([*constants, state_terms, np.minimum(*ends)])

    states, controls = box.state_magnitude, box.control_magnitude
    products = model.products(states, controls)
    error = model.adjoint_rounding(states, controls, products) @ np.abs(adjoint)
    error += PAIRWISE_SUM * np.sum(np.abs(terms))
    # Sums by state or by control are serial, so their error grows with the number of terms.
    edge_ends = np.concatenate([variation.head, variation.tail])
    product_size = np.abs(transfer) * states[model.product_state]
    product_size += np.abs(product_cost) * products
    serial = np.abs(gradient) @ np.append(states, controls) + np.sum(product_size)
    serial += sum_by(edge_ends, np.tile(np.abs(flow), 2), num_controls) @ controls
    serial += np.abs(rows) @ (admissible.row_magnitudes @ controls)
    error += of_operations(model.longest_sum + 8) * serial

    width = box.control_width
    cost = np.divide(ends[1] - ends[0], width, out=np.zeros(num_controls), where=width > 0)
    work.count("certificate", model.num_products + num_controls + num_states)
    return _finite(np.sum(terms) - 2 * error), cost, flow, capacity

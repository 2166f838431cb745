"""Replace control bounds that are infinite, or far too wide, by those that the objective implies.

A certificate pays for its residuals over the whole box, and a solver cannot resolve a point of size
1 within ±1e20. But any design limits all better ones: by a cost of the control, by the price of its
jumps, or by what it does to the state.
"""

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from dolfinx_mcc.backends.factor import is_positive_definite, least_eigenvalue
from dolfinx_mcc.bounds.certificate import Certificate, certify, no_multipliers
from dolfinx_mcc.enclosures.first_bounds import prove_bounds
from dolfinx_mcc.equation.evaluation import Evaluation
from dolfinx_mcc.model import Box, Floats, Model
from dolfinx_mcc.model.admissible import WIDE
from dolfinx_mcc.model.arrays import largest, row_of
from dolfinx_mcc.runtime import OutOfTimeError, Runtime
from dolfinx_mcc.settings import settings

type Bounds = tuple[Floats, Floats]

# Trial boxes, as multiples of the usual width.
_TRIALS = (2.0**4, 2.0**14, 2.0**24, np.inf)
_MARGIN = 1e-9


def usual_bounds(reference: Evaluation) -> Bounds | None:
    """The part of the bounds in which good controls are likely. None if that is all of them.

    This is a guess. It sets scales and tolerances, and never limits the search.
    """
    model, admissible = reference.model, reference.model.admissible
    if admissible.levels.listed is not None:
        return None
    direction = reference.gradient / model.volumes
    direction = direction / largest(direction) if direction.any() else np.ones(len(direction))
    curvature = model.objective.curvature(np.append(reference.derivative(direction), direction))
    step = 1.0 if admissible.integer else 0.0
    if curvature > 0:
        excess = abs(reference.smooth_value - model.objective.constant)
        slope = abs(float(reference.gradient @ direction))
        step = max(step, slope / curvature, (excess / curvature) ** 0.5)
    values, sizes = admissible.rows @ reference.control, abs(admissible.rows).sum(axis=1)
    for limits in (admissible.row_lower, admissible.row_upper):
        given = np.isfinite(limits) & (sizes > 0)
        step = max(step, largest((limits - values)[given] / sizes[given]))
    reach = WIDE * 2.0 ** np.ceil(np.log2(max(step, largest(reference.control)) or 1.0))
    if (
        not (step and np.any(admissible.upper - admissible.lower > 2 * reach))
        and admissible.is_finite
    ):
        return None
    middle = admissible.nearest_zero
    return np.maximum(admissible.lower, middle - reach), np.minimum(
        admissible.upper, middle + reach
    )


@np.errstate(all="ignore")
def narrow_controls(model: Model, design: Evaluation | None, runtime: Runtime) -> Bounds:
    """Bounds that hold every admissible control which is at least as good as the design."""
    admissible = model.admissible
    bounds = _by_constraints(model)
    if design is not None and not model.responses.has_worst_cases:
        # Without its responses the problem is relaxed, and the design's value still a cutoff.
        cutoff, model = design.value, model.without_responses()
        design = (
            design if design.model is model else Evaluation(model, design.control, design.factor)
        )
        bounds = _by_definite_hessian(model, bounds, cutoff)
        for _ in range(6 * model.objective.is_convex):
            width = largest(bounds[1] - bounds[0])
            if width <= 4 * largest(admissible.span):
                break
            with suppress(OutOfTimeError):
                bounds = _by_states(model.with_control_bounds(*bounds), design, cutoff, runtime)
            if not largest(bounds[1] - bounds[0]) < width / 16:
                break
        bounds = np.minimum(bounds[0], design.control), np.maximum(bounds[1], design.control)
    lower, upper = (np.ceil(bounds[0]) + 0.0, np.floor(bounds[1])) if admissible.integer else bounds
    # Bounds that have crossed admit nothing, which any one of their points shows as well.
    lower = np.minimum(lower, admissible.upper)
    return lower, np.maximum(lower, upper)


def _by_constraints(model: Model) -> Bounds:
    admissible = model.admissible
    bounds = admissible.lower.copy(), admissible.upper.copy()
    spread = _spread(model, np.inf)
    for sign, limits in ((1, admissible.row_upper), (-1, admissible.row_lower)):
        for index in np.flatnonzero(np.isfinite(limits)):
            own, row = row_of(admissible.rows, index)
            limit = sign * limits[index] + admissible.row_slack[index]
            part = bounds[0][own], bounds[1][own]
            bounds[0][own], bounds[1][own] = _by_row(part, sign * row, limit, spread)
    return _by_spread(bounds, spread)


def _by_definite_hessian(model: Model, bounds: Bounds, cutoff: float) -> Bounds:
    """If `Q ⪰ λ·diag(Q)` on all that `j` sees, the points below the cutoff lie in a ball."""
    objective = model.objective
    seen = objective.magnitudes.sum(axis=1) > 0
    if not seen.any() or objective.linear[~seen].any():
        return bounds
    least = least_eigenvalue(objective.hessian[seen][:, seen])
    if least is None:
        return bounds
    weights = least * objective.hessian.diagonal()
    drop = np.sum(objective.linear[seen] ** 2 / weights[seen]) / 2
    level = cutoff - objective.constant + drop
    level += _MARGIN * (abs(cutoff) + abs(objective.constant) + drop)
    weights, anchor, linear = (
        part[model.num_states :] for part in (weights, objective.anchor, objective.linear)
    )
    bounds = _by_ball(bounds, anchor - linear / weights, weights, level)
    return _by_spread(bounds, _spread(model, level))


def _by_states(model: Model, design: Evaluation, cutoff: float, runtime: Runtime) -> Bounds:
    """What follows once the states are bounded too."""
    if not model.num_products:
        return _by_trial_boxes(model, design, cutoff, lambda trial: prove_bounds(trial, runtime))
    # With products, only bounds on all states keep the sets convex.
    states = prove_bounds(model, runtime)
    bounds = _by_trial_boxes(model, design, cutoff, lambda _: states)
    model = model.with_control_bounds(*bounds)
    if states is None or not model.admissible.is_finite:
        return bounds
    return _by_slabs(model, states, cutoff, runtime)


def _by_trial_boxes(
    model: Model, design: Evaluation, cutoff: float, enclose: Callable[[Model], Box | None]
) -> Bounds:
    """Shrink a box around the design, and keep the result if it has left all of the box's walls.

    The certificates in use hold for a convex set of points that contains the design. If that set
    does not reach the walls, none of it lies beyond them.
    """
    admissible = model.admissible
    lower, upper = admissible.lower, admissible.upper
    for multiple in _TRIALS:
        radius = multiple * largest(admissible.span)
        trial = model.with_control_bounds(
            np.maximum(lower, design.control - radius), np.minimum(upper, design.control + radius)
        )
        if not trial.admissible.is_finite or (states := enclose(trial)) is None:
            break
        box = trial.box(states.state_lower, states.state_upper)
        found = _by_certificates(trial, box, design, cutoff)
        is_inside = (box.control_lower == lower) | (found[0] > box.control_lower)
        is_inside &= (box.control_upper == upper) | (found[1] < box.control_upper)
        if is_inside.all():
            return found
    return lower, upper


def _by_slabs(model: Model, states: Box, cutoff: float, runtime: Runtime) -> Bounds:
    """Find a level beyond which, on all cells at once, the states are too far from the target.

    Some cell is then short of that level, and the price of jumps keeps all others near it.
    """

    def least(part: Model, box: Box) -> float:
        box = part.box(box.state_lower, box.state_upper)
        corners = (box.state_lower, box.control_lower), (box.state_upper, box.control_upper)
        nearest = np.clip(model.objective.anchor, *map(np.concatenate, corners))
        return certify(part, box, no_multipliers(part), nearest).bound

    admissible = model.admissible
    bounds = lower, upper = admissible.lower, admissible.upper
    spread = _spread(model, cutoff - least(model, states))
    for sign, limits in ((1, upper), (-1, lower)) if spread < np.inf else ():
        for distance in largest(admissible.span) / WIDE * 4.0 ** np.arange(10):
            level = sign * (np.max(sign * admissible.nearest_zero) + distance)
            if np.any(sign * limits <= sign * level):
                break
            ends = (
                (np.maximum(lower, level), upper) if sign > 0 else (lower, np.minimum(upper, level))
            )
            slab = model.with_control_bounds(*ends)
            if (box := prove_bounds(slab, runtime)) and least(slab, box) > cutoff:
                end = level + sign * spread
                bounds = _intersect(bounds, *((np.nan, end) if sign > 0 else (end, np.nan)))
                break
    return bounds


def _by_certificates(model: Model, box: Box, design: Evaluation, cutoff: float) -> Bounds:
    bounds = box.control_lower, box.control_upper
    least = certify(model, box, no_multipliers(model), model.objective.anchor)
    spread = _spread(model, cutoff - least.bound)
    curved, linear = [least], []
    if not model.num_products:
        curved.append(_tangent(model, box, design, design.control))
        linear = [
            _tangent(model, box, design, control) for control in _outposts(box, design, cutoff)
        ]
    weights = _control_curvature(model)
    for certificate in curved:
        cost, centre = certificate.control_cost, certificate.centre[model.num_states :]
        lowest = np.where(weights > 0, cost * centre - cost**2 / weights / 2, _least(box, cost))
        level = _limit(box, certificate, cutoff) - np.sum(lowest) + _MARGIN * np.sum(np.abs(lowest))
        bounds = _by_ball(bounds, centre - cost / weights, weights, level)
    for certificate in linear:
        limit = _limit(box, certificate, cutoff)
        bounds = _by_row(bounds, certificate.control_cost, limit, spread)
    return _by_spread(bounds, spread)


def _tangent(model: Model, box: Box, design: Evaluation, control: Floats) -> Certificate:
    """The tangent of the reduced objective at a control, for a model without products."""
    evaluation = Evaluation(model, control, design.factor)
    multipliers = replace(no_multipliers(model), adjoint=evaluation.adjoint)
    return certify(model, box, multipliers, evaluation.point)


def _outposts(box: Box, design: Evaluation, cutoff: float) -> Iterator[Floats]:
    """Controls whose tangents bound the mean of the control, or each of a few controls."""
    free = np.flatnonzero(box.control_width)
    subspaces = [1.0 * (box.control_width > 0)[None, :]]
    if 1 < len(free) <= settings().narrowed_singly:
        subspaces.append(1.0 * (free[:, None] == np.arange(len(design.control))))
    for basis in subspaces:
        inverse = np.linalg.pinv(basis @ np.column_stack([design.hessian_action(b) for b in basis]))
        newton = -basis.T @ (inverse @ (basis @ design.gradient))
        excess = cutoff - design.smooth_value - design.gradient @ newton / 2
        for index in np.flatnonzero(inverse.diagonal() > 0):
            # A floor keeps the tangent from being flat where the design is optimal already.
            length = np.sqrt(2 * max(excess, 0) / inverse[index, index])
            step = basis.T @ inverse[index]
            step *= max(length, 1e-3 * largest(design.model.admissible.span) / WIDE / largest(step))
            yield from (design.control + newton + step, design.control + newton - step)


def _control_curvature(model: Model) -> Floats:
    """A vector `D` with `Q ⪰ diag(0, D)`, but for the indefiniteness that certificates charge."""
    objective = model.objective
    diagonal = objective.hessian.diagonal() * (np.arange(len(objective.linear)) >= model.num_states)
    seen = objective.magnitudes.sum(axis=1) > 0
    for fraction in 0.25 / 16.0 ** np.arange(5 if diagonal.any() else 0):
        rest = objective.hessian + sp.diags_array(
            objective.indefiniteness - 2 * fraction * diagonal
        )
        if is_positive_definite(sp.csr_array(rest)[seen][:, seen]):
            return fraction * diagonal[model.num_states :]
    return np.zeros(model.num_controls)


def _least(box: Box, cost: Floats) -> Floats:
    return np.minimum(cost * box.control_lower, cost * box.control_upper)


def _limit(box: Box, certificate: Certificate, cutoff: float) -> float:
    """The most that `control_cost·w` and the other charges of a certificate can add up to."""
    cost = certificate.control_cost
    margin = 1e-13 * (np.abs(cost) @ box.control_magnitude + abs(cutoff))
    return float(cutoff - certificate.bound + np.sum(_least(box, cost)) + margin)


def _spread(model: Model, gap: float) -> float:
    """How far two controls can differ if `α·TV` is at most the gap: every cut has an edge."""
    admissible, edges, size = model.admissible, model.variation, model.num_controls
    variation = admissible.budget + admissible.budget_slack
    variation = min(variation, gap / model.alpha) if model.alpha else variation
    graph = sp.coo_array((edges.weight, (edges.head, edges.tail)), shape=(size, size))
    if connected_components(graph, directed=False)[0] > 1 or not variation < np.inf:
        return np.inf
    return max(variation, 0) / edges.weight.min(initial=np.inf) * (1 + _MARGIN)


def _by_spread(bounds: Bounds, spread: float) -> Bounds:
    lower, upper = bounds
    return _intersect(bounds, lower.max() - spread, upper.min() + spread)


def _by_ball(bounds: Bounds, centre: Floats, weights: Floats, level: float) -> Bounds:
    """What `½Σ weights·(w − centre)² ≤ level` implies."""
    radius = np.sqrt(2 * np.maximum(level, 0) / weights) * (1 + _MARGIN)
    return _intersect(bounds, centre - radius, centre + radius)


def _by_row(bounds: Bounds, row: Floats, limit: float, spread: float) -> Bounds:
    """What `row·w ≤ limit` implies, if no two controls differ by more than the spread."""
    terms = np.where(row == 0, 0.0, np.minimum(row * bounds[0], row * bounds[1]))
    # The sums before and after each term, since subtracting a large one from the total cancels.
    before, after = (np.cumsum(np.append(0, part[:-1])) for part in (terms, terms[::-1]))
    sizes = (np.cumsum(np.append(0, np.abs(part[:-1]))) for part in (terms, terms[::-1]))
    slack = _MARGIN * (next(sizes) + next(sizes)[::-1] + abs(limit))
    ends = (limit - before - after[::-1] + slack) / row
    bounds = _intersect(bounds, np.where(row < 0, ends, np.nan), np.where(row > 0, ends, np.nan))

    total, size = np.sum(row), np.sum(np.abs(row))
    if not abs(total) > 1e-6 * size:
        return bounds
    end = (limit + size * spread + _MARGIN * abs(limit)) / total
    end += np.sign(total) * 1e-6 * abs(end)
    return _intersect(bounds, *((np.nan, end) if total > 0 else (end, np.nan)))


def _intersect(bounds: Bounds, lower: Floats | float, upper: Floats | float) -> Bounds:
    """Intersect with new bounds, rounded outward. A NaN changes nothing."""
    lower, upper = lower - 1e-14 * np.abs(lower), upper + 1e-14 * np.abs(upper)
    return np.fmax(bounds[0], lower), np.fmin(bounds[1], upper)

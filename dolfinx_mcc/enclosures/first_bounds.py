"""State bounds that are proved from the model alone."""

import numpy as np
import scipy.sparse as sp

from dolfinx_mcc.backends.factor import Factor, has_singular_values_above
from dolfinx_mcc.backends.lu import SingularMatrixError
from dolfinx_mcc.enclosures.energy import coercive_part, ellipsoid_bounds
from dolfinx_mcc.enclosures.sweep import Sweep
from dolfinx_mcc.equation.evaluation import Evaluation
from dolfinx_mcc.model import Box, Floats, Model
from dolfinx_mcc.model.arrays import TINY, largest, scale_rows
from dolfinx_mcc.model.rounding import EPSILON, NESTED_SUM, rounding_matrix
from dolfinx_mcc.runtime import Runtime

_MOST_TERMS = 300


def prove_bounds(model: Model, runtime: Runtime) -> Box | None:
    """A box that holds the state of every admissible control, or None if no proof applies."""
    return _by_contraction(model, runtime) or _by_energy(model, runtime)


def bounds_around(evaluation: Evaluation) -> Box | None:
    """A box that holds the state of one control, from its residual and one more factorisation."""
    model, state, control = evaluation.model, evaluation.state, evaluation.control
    scales, slopes = np.abs(evaluation.factor.row_scales), control[model.product_control]
    of_operator, of_coupling, _ = model.magnitudes
    sizes = scale_rows(of_operator + model.sloped(of_coupling, np.abs(slopes)), scales)
    rounding = rounding_matrix(sizes)
    level = evaluation.factor.estimated_singular_value(scales) / 4
    is_resolved = level >= 4 * largest(rounding.sum(axis=0) + rounding.sum(axis=1))
    matrix = scale_rows(model.linearised(slopes), scales)
    if not (is_resolved and has_singular_values_above(matrix, level, model.is_3d)):
        return None
    point = np.concatenate([state, control, model.products(state, control)])
    residual = np.abs(model.equation @ point - model.source) + EPSILON * np.abs(model.source)
    residual += rounding_matrix(model.equation) @ np.abs(point)
    radius = 2 * float(np.linalg.norm(scales * residual)) / level + TINY
    return Box(state - radius, state + radius, control, control)


def rough_bounds(model: Model, runtime: Runtime) -> Box | None:
    """A cheap box for the states of a model without products, where it only pays for rounding.

    The few states in which the objective is not provably convex pay with their squares, so they get
    sharp bounds.
    """
    box = _by_energy(model, runtime)
    if box is None:
        return _by_contraction(model, runtime)
    states = np.flatnonzero(model.objective.indefiniteness[: model.num_states])
    return Sweep(model, np.empty(0), states, runtime).tighten(box) if len(states) else box


def bounds_below(model: Model, cutoff: float, runtime: Runtime) -> Box | None:
    """A box that holds the states whose objective is at most the cutoff.

    It needs no solvable state equation, only an objective that is strictly convex in the state.
    Around `(0, w̄)`, dropping the curvature in `w` and the total variation leaves
    `½xᵀMx ≤ cutoff − j(0, w̄) − ∇j(0, w̄)·(x, w − w̄) − xᵀN(w − w̄)`.
    """
    if model.responses.has_worst_cases:
        return None
    admissible, objective = model.admissible, model.objective
    radius = (admissible.upper - admissible.lower) / 2
    point = np.concatenate([np.zeros(model.num_states), admissible.centre])
    state_slope, control_slope = np.split(objective.gradient(point), [model.num_states])
    level = cutoff - objective(point) + np.abs(control_slope) @ radius
    level += 1e-11 * (abs(cutoff) + objective.term_size(point, np.append(0 * state_slope, radius)))
    slope_radius = abs(model.mixed_hessian) @ radius
    bounds = ellipsoid_bounds(
        model.state_hessian / 2, -state_slope, slope_radius, float(level), model, runtime
    )
    return model.box(*bounds) if bounds else None


def complete_bounds(model: Model, box: Box, runtime: Runtime) -> Box | None:
    """Bound the states that are no probes, given the bounds of those that are."""
    if not model.probes_are_means:
        return model.with_bounded_means(box)
    # The degrees of freedom enter no product, so only the residuals of a sweep depend on them.
    dofs, admissible = np.arange(model.num_dofs), model.admissible
    for reference in (admissible.centre, admissible.upper, admissible.lower):
        try:
            sweep = Sweep(
                model, reference[model.product_control], np.arange(model.num_states), runtime
            )
        except SingularMatrixError:
            continue
        size = np.zeros(model.num_dofs)
        for _ in range(3):
            trial = model.box(
                np.concatenate([-size, box.state_lower[model.probes]]),
                np.concatenate([size, box.state_upper[model.probes]]),
            )
            lower, upper = (bound[dofs] for bound in sweep.enclose(trial))
            reach = max(largest(lower), largest(upper))
            if runtime.team.agree(reach < largest(size) / 2):
                return box.with_states(dofs, lower, upper)
            size = np.full(model.num_dofs, 4 * max(reach, box.state_scale(model.probes)))
    return None


def _by_contraction(model: Model, runtime: Runtime) -> Box | None:
    """Find a box that a sweep at the middle control maps into its own interior.

    The state equation of each admissible control is then a contraction on that box, so it has
    exactly one solution, and that lies in the box (Krawczyk's test).
    """
    admissible, team = model.admissible, runtime.team
    if not admissible.is_finite:
        return None
    radius = (admissible.upper - admissible.lower) / 2
    try:
        slopes = admissible.centre[model.product_control]
        if team.agree(_expands(model, slopes, radius)):
            return None
        sweep = Sweep(model, slopes, np.arange(model.num_states), runtime)
    except SingularMatrixError:
        return None

    def grow(distance: Floats) -> Floats:
        """`T·distance`: how far states at this distance from the centre can move the others."""
        return sweep.response.spread(np.concatenate([model.products(distance, radius), 0 * radius]))

    # The sum d of the series 1 + T1 + T²1 + … has T d ≤ d − (1 − last term).
    term = np.ones(model.num_states)
    shape = np.zeros(model.num_states)
    for _ in range(_MOST_TERMS):
        shape, term = shape + term, grow(term)
        size = team.agree(largest(term))
        if not 0.5 <= size < 1e6 or runtime.must_stop():
            break
    if not size < 1:
        return None

    centre = sweep.response.factor.solve(model.source - model.control_coupling @ admissible.centre)
    first_step = sweep.response.spread(
        np.concatenate([model.products(np.abs(centre), radius), radius])
    )
    step = max(largest(first_step), 1e-3 * largest(centre), TINY)
    # Near a singular operator, rounding alone may need a wider box.
    for inflation in (1.5, 1e3):
        distance = inflation * step / (1 - size) * shape
        trial = team.agree(model.box(centre - distance, centre + distance))
        lower, upper = sweep.enclose(trial)
        if team.agree(np.all(trial.state_lower < lower) and np.all(upper < trial.state_upper)):
            return team.agree(model.box(lower, upper))
    return None


def _expands(model: Model, slopes: Floats, radius: Floats) -> bool:
    """Whether the power method shows that some control's equation is far from a contraction.

    On a large mesh that is worth a few solves, since a sweep would take one for each state.
    """
    if not (model.num_products and model.has_large_mesh):
        return False
    factor = Factor(model.linearised(slopes), model.is_3d)
    vector, growth = np.random.default_rng(0).normal(size=model.num_states), []
    for _ in range(16):
        vector = factor.solve(model.coupling @ model.products(vector, radius))
        growth.append(largest(vector) + TINY)
        vector /= growth[-1]
    return bool(np.mean(np.log(growth[8:])) > np.log(1.1))


def _by_energy(model: Model, runtime: Runtime) -> Box | None:
    """Test the equation with the state: `xᵀSx ≤ xᵀ(f − Cw)` if `S` lies below every operator."""
    dofs, admissible = slice(model.num_dofs), model.admissible
    # A residual may be written with either sign.
    sign = -1.0 if np.all(model.orientation[dofs] < 0) else 1.0
    lowest = coercive_part(model, sign, runtime.memory_budget)
    if lowest is None:
        return None
    # A mean's constant part, which comes from Dirichlet values, acts like a term of C.
    offsets = np.concatenate([np.zeros(model.num_dofs), model.source[model.num_dofs :]])
    by_control = sp.csr_array(
        (offsets[model.product_state], (np.arange(model.num_products), model.product_control)),
        shape=(model.num_products, model.num_controls),
    )
    load = (model.control_coupling + model.coupling @ by_control)[dofs]
    source = model.source[dofs] - load @ admissible.centre
    radius = abs(load) @ (admissible.upper - admissible.lower) / 2
    radius += NESTED_SUM * (np.abs(source) + abs(load) @ np.abs(admissible.centre))
    bounds = ellipsoid_bounds(lowest, sign * source, radius, 0.0, model, runtime)
    if bounds is None or not np.all(np.isfinite(bounds)):
        return None
    centre, distance = (bounds[0] + bounds[1]) / 2, (bounds[1] - bounds[0]) / 2
    centre = np.concatenate([centre, model.means @ centre]) + offsets
    distance = np.concatenate([distance, abs(model.means) @ distance]) * (1 + 1e-9)
    return model.box(centre - distance, centre + distance)

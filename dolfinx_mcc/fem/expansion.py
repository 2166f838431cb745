"""Where to expand a problem, so that an offset in the state costs no digits.

About zero, `(u − d)²` is `u² − 2ud + d²`. For temperatures in kelvin these terms cancel to eight
digits, where DOLFINx, which subtracts first, loses four.
"""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import cg

from dolfinx_mcc.enclosures.controls import Bounds, usual_bounds
from dolfinx_mcc.equation.evaluation import RELIABLE, Evaluation
from dolfinx_mcc.fem import soundness
from dolfinx_mcc.fem.assembler import Assembler
from dolfinx_mcc.fem.export import Discrete, exact_model
from dolfinx_mcc.model import Floats, Model, Quadratic
from dolfinx_mcc.model.arrays import largest, selection
from dolfinx_mcc.runtime import Runtime
from dolfinx_mcc.search.heuristics.constants import Constants
from dolfinx_mcc.search.incumbent import Design
from dolfinx_mcc.search.presolve import check_bounded, implied_bounds

# A state this much larger than what the control can add to it is mostly offset.
_OFFSET_RATIO = 1e3
_FLATNESS = 1e3
_MOST_STEPS = 300


def expand(
    problem: Discrete, assembler: Assembler, runtime: Runtime
) -> tuple[Discrete, Model, Design | None]:
    """Check a problem about zero, and expand it anew. Collective.

    Returns:
        That problem, its model, and the design of some control that need not be admissible.
    """
    stated, kept = exact_model(problem), []

    def examine() -> tuple[Floats, Floats, list[Floats]]:
        # In this order, the Hessian's factors are gone before the state's are made.
        slack = soundness.indefiniteness(problem, stated)
        kept.append(reference := soundness.reference_state(stated))
        origin = _origin(problem, reference)
        return slack, origin, _anchors(problem, reference, origin)

    # Only the leading rank keeps the reference, since its factors may be spread over all.
    slack, origin, anchors = runtime.lead(examine)
    expansions = []
    for point in anchors:
        state, control = np.split(point, [stated.num_states])
        anchor = problem.all_dofs(state), control[problem.parts.labels]
        assembler.plain.move_to(*anchor)
        gradient, value = assembler.gradient(), assembler.plain.objective()
        hessian = problem.forms.hessian
        expansions.append(Quadratic(hessian, gradient, value, np.concatenate(anchor), slack))
    objective = min(expansions, key=lambda expansion: abs(expansion.constant))
    model = replace(stated, objective=problem.restricted(objective)).shifted(origin)

    usual, design, seconds, entries = runtime.lead(lambda: _survey(model, kept.pop(), runtime))
    admissible = replace(model.admissible, usual=usual)
    model = replace(model, admissible=admissible, solve_seconds=seconds, factor_entries=entries)
    return (
        replace(problem, admissible=admissible, objective=objective, origin=origin),
        model,
        design,
    )


def _survey(
    model: Model, reference: Evaluation, runtime: Runtime
) -> tuple[Bounds | None, Design | None, float, int]:
    """The usual bounds, a design, and the time and the size of a factorisation."""
    control, factor = reference.control, reference.factor
    usual = usual_bounds(Evaluation(model, control, factor))
    model = replace(model, admissible=replace(model.admissible, usual=usual))
    evaluation = Evaluation(model, control, factor)
    if not model.admissible.is_finite:
        check_bounded(*implied_bounds(model, runtime.alone(), evaluation))
    design = (
        Design.of(evaluation, Constants.name) if evaluation.relative_error <= RELIABLE else None
    )
    return usual, design, factor.seconds, factor.num_entries


def _origin(problem: Discrete, reference: Evaluation) -> Floats:
    """The values from which the model counts its states.

    That is a computed state, unless there are products and the control moves the state far. Sweeps
    are sharpest on the product as it was written, so the origin is then the `a` of `w·(u − a)`.
    """
    model, state = reference.model, reference.state
    if not model.num_products:
        return state
    ambient = _ambient_value(problem)
    if not largest(state - ambient) < largest(state) / 2:
        ambient = 0.0
    fractions = np.random.default_rng(0).uniform(0.5, 1, model.num_controls)
    width = np.minimum(model.admissible.upper - model.admissible.lower, 1e30)
    movement = largest(reference.derivative(fractions * width))
    is_offset = largest(state - ambient) > _OFFSET_RATIO * movement
    return state if is_offset else np.full(len(state), ambient)


def _anchors(problem: Discrete, reference: Evaluation, origin: Floats) -> list[Floats]:
    """Points about which to expand `j`: a computed state, and a point near the minimiser of `j`.

    For a tracking objective the second is the target, and no term of the expansion cancels. The
    way there starts at the origin, since the state may be huge in directions that `j` cannot see.
    """
    objective, point = reference.model.objective, np.append(origin, reference.control)
    weights = objective.hessian.diagonal()
    weights[: len(problem.origin)] = problem.forms.cell_curvature[problem.free]
    curved = np.flatnonzero(weights > 0)
    scale = sp.diags_array(weights[curved] ** -0.5)
    # The small multiple of the identity keeps the step finite where `j` has no minimiser.
    matrix = scale @ objective.hessian[curved][:, curved] @ scale
    matrix += 1e-11 * sp.eye_array(len(curved))
    step = np.zeros(len(point))
    with np.errstate(all="ignore"):
        for _ in range(2):
            slope = scale @ objective.gradient(point + step)[curved]
            step[curved] -= scale @ cg(matrix, slope, rtol=1e-8, maxiter=_MOST_STEPS)[0]
        # Along a direction in which `j` is nearly flat, the rounding of the Hessian would count.
        is_near = weights @ step**2 < _FLATNESS * objective.curvature(step)
    return [reference.point, point + step if is_near else point]


def _ambient_value(problem: Discrete) -> float:
    """The `a` for which the terms in `w` are nearest to a multiple of `w·(u − a)`."""
    forms, free = problem.forms, problem.free
    linear = forms.control_coupling[free]
    if not linear.nnz:
        return 0.0
    of_one = forms.cell_coupling[free] @ selection(forms.slot_sites, linear.shape[1])
    norm = float((of_one * of_one).sum())
    return -float((linear * of_one).sum()) / norm if norm else 0.0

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
from dolfinx_mcc.fem.assembling.assembler import Assembler
from dolfinx_mcc.fem.assembling.plain import PlainForms
from dolfinx_mcc.fem.modelling import responses, soundness
from dolfinx_mcc.fem.modelling.agreement import check_agreement
from dolfinx_mcc.fem.modelling.export import Discrete, cubic_term, working_model
from dolfinx_mcc.fem.modelling.origins import control_origin, state_origin
from dolfinx_mcc.fem.modelling.units import balanced, units
from dolfinx_mcc.model import Floats, Model, Quadratic
from dolfinx_mcc.model.arrays import largest, power_of_two
from dolfinx_mcc.model.cubic import with_cubic
from dolfinx_mcc.runtime import Cost, Runtime
from dolfinx_mcc.search.heuristics.constants import Constants
from dolfinx_mcc.search.incumbent import Design
from dolfinx_mcc.search.presolve import check_bounded, implied_bounds

_FLATNESS = 1e3
_MOST_STEPS = 300


def expand(
    problem: Discrete, assembler: Assembler, as_stated: PlainForms | None, runtime: Runtime
) -> tuple[Discrete, Model, Design | None, Cost]:
    """Give a problem about zero its origins, units and anchor, and check its model. Collective.

    Args:
        problem: The assembled problem.
        assembler: Assembles its forms.
        as_stated: The user's forms, if those of the assembler are rewritten.
        runtime: The ranks.

    Returns:
        That problem, its working model, the design of some control that need not be admissible,
        and the cost of a factorisation.
    """
    problem, stated = _about_control_origin(problem, assembler, runtime)
    kept, fields, cubic = [], problem.fields, cubic_term(problem)

    def examine() -> tuple[Floats | None, Floats, tuple[Floats, Floats], list[Floats]]:
        # In this order, the Hessian's factors are gone before the state's are made.
        slack = None if cubic else soundness.indefiniteness(problem, stated)
        kept.append(reference := soundness.reference_state(balanced(stated, fields)))
        origin = state_origin(problem, reference)
        point = np.append(reference.model.frame.stated_state(reference.state), reference.control)
        anchors = [point, np.append(origin, reference.control)]
        if slack is not None:
            anchors[1:] = _near_minimiser(problem, stated, anchors[1])
        return slack, origin, units(reference, origin, fields), anchors

    # Only the leading rank keeps the reference, since its factors may be spread over all.
    slack, origin, scales, anchors = runtime.lead(examine)
    points = [
        (state, _stated_control(stated, control))
        for state, control in (np.split(point, [stated.num_states]) for point in anchors)
    ]
    # Only about the origins is a term of third degree all that a quadratic leaves.
    points = [(origin, problem.base)] if cubic else points
    expansions = (_expansion(problem, assembler, *point, slack) for point in points)
    objective = min(expansions, key=lambda expansion: abs(expansion.constant))
    problem = replace(problem, objective=objective, origin=origin)

    own = problem.restricted(objective)
    state, control = np.split(own.anchor, [stated.num_states])
    own = replace(own, anchor=np.append(state, stated.frame.own_control(control)))
    model = replace(stated, objective=own).shifted(origin).scaled(*scales)
    cubic = cubic and cubic.scaled(scales[0])
    problem = replace(problem, quantities=assembler.quantities(*problem.anchor))
    quantities = responses.in_model(problem, scales[0])
    check_agreement(problem, model, cubic, quantities, assembler.plain, as_stated)
    needed = [quantity.needed for quantity in quantities]
    quantities = [responses.simplified(quantity, model, fields) for quantity in quantities]
    model = with_cubic(model, cubic, fields) if cubic else model
    if slack is None:
        states = (anchors[0][: len(origin)] - origin) / scales[0]
        sizes = largest(states) or 1.0, min(largest(model.admissible.span), 1e30) or 1.0
        of_point = np.repeat(power_of_two(np.array(sizes)), [model.num_states, model.num_controls])
        model = replace(model, objective=model.objective.by_gershgorin(of_point))
    usual, design, cost, entries = runtime.lead(lambda: _survey(model, kept.pop(), runtime))
    admissible = replace(model.admissible, usual=usual)
    model = replace(model, admissible=admissible, factor_entries=entries)
    if quantities:
        typical = runtime.lead(lambda: responses.typical_point(model))
        limits = responses.limits_of(problem, quantities, needed, model, typical)
        model = replace(model, responses=responses.responses_of(quantities, model, limits))
        design = None
    usual = usual and (model.frame.stated_control(usual[0]), model.frame.stated_control(usual[1]))
    admissible = replace(problem.admissible, usual=usual)
    return replace(problem, admissible=admissible), model, design, cost


def _about_control_origin(
    problem: Discrete, assembler: Assembler, runtime: Runtime
) -> tuple[Discrete, Model]:
    """The problem with its residual assembled at the fixed controls and at the others' origin."""

    def about(origin: float) -> tuple[Discrete, Model]:
        moved = replace(problem, control_origin=origin)
        at_base = assembler.about(problem.forms, moved.base[problem.parts.labels])
        moved = replace(moved, at_base=at_base)
        return moved, working_model(moved)

    found = about(0.0)
    origin = runtime.team.agree(control_origin(*found))
    return about(origin) if origin else found


def _expansion(
    problem: Discrete, assembler: Assembler, state: Floats, control: Floats, slack: Floats | None
) -> Quadratic:
    """`J` on all degrees of freedom and sites, up to second order about a point."""
    anchor = problem.all_dofs(state), control[problem.parts.labels]
    assembler.plain.move_to(*anchor)
    gradient, value = assembler.objective.gradient(), assembler.plain.objective()
    hessian = assembler.objective.hessian() if problem.forms.cubic else problem.forms.hessian
    lack = np.zeros(len(gradient)) if slack is None else slack
    return Quadratic(hessian, gradient, value, np.concatenate(anchor), lack, slack is not None)


def _stated_control(model: Model, control: Floats) -> Floats:
    """A control in the user's values, even if it lies beyond the bounds."""
    frame, admissible = model.frame, model.admissible
    is_within = (admissible.lower <= control) & (control <= admissible.upper)
    return np.where(is_within, frame.stated_control(control), control + frame.control_origin)


def _survey(
    model: Model, reference: Evaluation, runtime: Runtime
) -> tuple[Bounds | None, Design | None, Cost, int]:
    """The usual bounds, a design, and the cost and the size of a factorisation."""
    before, now = reference.model.frame, model.frame
    is_same = reference.model.num_states == model.num_states and np.all(
        (before.unit == now.unit) & (before.equation_unit == now.equation_unit)
    )
    control, factor = reference.control, reference.factor if is_same else None
    del reference
    first = Evaluation(model, control, factor)
    usual, factor = usual_bounds(first), first.factor
    model = replace(model, admissible=replace(model.admissible, usual=usual))
    evaluation = Evaluation(model, control, factor)
    if not model.admissible.is_finite:
        check_bounded(*implied_bounds(model, runtime.alone(), evaluation))
    design = (
        Design.of(evaluation, Constants.name) if evaluation.relative_error <= RELIABLE else None
    )
    return usual, design, factor.cost, factor.num_entries


def _near_minimiser(problem: Discrete, model: Model, point: Floats) -> list[Floats]:
    """Points about which to expand `j`: one near its minimiser, and that with the cheapest bounds.

    For a tracking objective the first is the target, and no term of the expansion cancels. The way
    there starts at the origin, since a state may be huge in directions that `j` cannot see.
    """
    objective, admissible = model.objective, model.admissible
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
    point = point + step if is_near else point
    slope = np.where(weights > 0, 0.0, objective.linear)[model.num_states :]
    cheapest = np.where(slope > 0, admissible.lower, admissible.upper)
    state, control = np.split(point, [model.num_states])
    cheapest = np.where((slope != 0) & np.isfinite(cheapest), cheapest, control)
    return [point] + [np.append(state, cheapest)] * bool(np.any(cheapest != control))

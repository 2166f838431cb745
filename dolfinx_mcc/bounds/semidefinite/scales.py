"""The solver's scales: where the states lie, how far they spread, and the size of the optimum."""

from dataclasses import replace

import numpy as np

from dolfinx_mcc.bounds.compliance.interior_point import InteriorPoint
from dolfinx_mcc.bounds.compliance.structure import Compliance
from dolfinx_mcc.bounds.semidefinite.formulation import Formulation
from dolfinx_mcc.bounds.semidefinite.solver import Solver
from dolfinx_mcc.bounds.semidefinite.start import Start
from dolfinx_mcc.bounds.semidefinite.switches import extents
from dolfinx_mcc.model import Box, Floats
from dolfinx_mcc.model.arrays import largest
from dolfinx_mcc.runtime import Clock
from dolfinx_mcc.settings import settings

# The state and the objective of a design.
type Known = tuple[Floats, float]

# The states' unit is at most this multiple of their size.
_MOST_UNIT = 1.5
# A unit, a scale or a weight stays within this factor of its first guess, or within its square.
_RANGE = 100.0


def guessed(formulation: Formulation, box: Box, design: Known | None) -> Start:
    """A start from nothing but one design, if any is known."""
    model, objective = formulation.model, formulation.model.objective
    count = _extent(formulation, box)
    if formulation.springs:
        structure = formulation.springs.structure
        energy = structure.work(box.control_centre, structure.solve(box.control_centre)[0])
        energy += float(structure.local_works(box.control_centre) @ (box.control_width / 4) ** 2)
        return Start(np.zeros(model.num_states), 1.0, energy / count or 1.0)
    anchor = objective.anchor[: model.num_states]
    state, value = anchor, objective.constant
    if design:
        state, value = formulation.condensation.restricted(design[0]), design[1]
    excess, terms = abs(value - _constant(formulation)), _terms(formulation, box, state)
    size = _size_of_factors(formulation, box, state)
    if not formulation.needs_perturbation:
        unit = min(_size(state, anchor), _MOST_UNIT * size)
        return Start(state, unit, (max(excess, terms / _RANGE) or 1.0) / count)
    return _perturbed(0 * state, size, (max(excess, abs(value), terms / _RANGE**2) or 1.0) / count)


def refined(formulation: Formulation, box: Box, start: Start, clock: Clock) -> Start:
    """A guess after some short runs of the solver."""
    if formulation.springs:
        structure = formulation.springs.structure
        return (
            _with_weights(formulation, structure, box, start, clock)
            if len(structure.working)
            else start
        )
    if formulation.needs_perturbation:
        return replace(start, proof_cost=clock.solves(settings().solves_for_first_proof))
    # Where `j` sees little, loose conditions and a wide spread would feed each other.
    most = _MOST_UNIT * _size_of_factors(formulation, box, start.reference)
    # A point may have no spread, or the anchor's value. The designs near it do not.
    least_scale = _terms(formulation, box, start.reference) / _extent(formulation, box) / _RANGE**2
    for phase in range(6):
        timer, solver = Clock(), Solver(formulation.lifting(box, start), start)
        solver.run_round(clock)
        before, start = start, solver.recentred(_constant(formulation))
        start = replace(start, unit=float(np.clip(start.unit, most / _RANGE, most)))
        scale = max(min(start.scale, _swing(formulation, box, start)), least_scale)
        start = replace(start, scale=scale, proof_cost=2 * timer.cost)
        changes = np.abs(np.log([start.unit / before.unit, start.scale / before.scale]))
        if not clock.allows(3 * start.proof_cost) or (phase and changes.max() < 1):
            break
    return start


def rescaled(formulation: Formulation, start: Start, lagrangian: float) -> Start:
    """The start, or a fresh one if the bound is far larger in size than the design that set it."""
    whole = formulation.model.unbounded_box()
    size = min(abs(value - _constant(formulation)) for value in (lagrangian, start.proved))
    if not (start.perturbation and (scale := size / _extent(formulation, whole)) > 3 * start.scale):
        return start
    fresh = _perturbed(start.reference, start.unit, scale)
    return replace(fresh, rows=start.rows, proof_cost=start.proof_cost, seed=start.seed)


def _perturbed(reference: Floats, unit: float, scale: float) -> Start:
    policy = settings()
    return Start(reference, unit, scale, policy.penalty_with_perturbation, policy.perturbation)


def _with_weights(
    formulation: Formulation, structure: Compliance, box: Box, start: Start, clock: Clock
) -> Start:
    """The responses' weights in the best sheet. Even an idle one must give its system a scale."""
    sheet = InteriorPoint(structure, box.without_state())
    works = structure.load_of(box.control_centre) * sheet.field
    sheet.run(1 / _RANGE, clock.part(settings().time_for_preparation))
    weights, usual = sheet.weights, sheet.typical_weights
    weights[structure.working] = np.clip(weights[structure.working], usual / _RANGE, _RANGE * usual)
    weights = structure.rest.responses.valid_weights(weights)
    energy = float(structure.total_shares(weights) @ works)
    energy += float(structure.local_works(box.control_centre) @ (box.control_width / 4) ** 2)
    return replace(start, scale=energy / _extent(formulation, box) or 1.0, weights=weights)


def _swing(formulation: Formulation, box: Box, start: Start) -> float:
    """For one switch, how far the objective can move while the states keep within their unit."""
    model, objective = formulation.model, formulation.model.objective
    reach = np.append(np.full(model.num_states, start.unit), box.control_width)
    slope = np.abs(objective.gradient(point := np.append(start.reference, box.control_centre)))
    if responses := model.responses:
        slope += responses.valid_weights(0 * responses.slack) @ abs(responses.rows.jacobian(point))
    jump = model.alpha * largest(box.control_width) * largest(model.variation.weight)
    return float(reach @ (slope + objective.magnitudes @ reach)) / _extent(formulation, box) + jump


def _constant(formulation: Formulation) -> float:
    """The part of the objective that sets no scale."""
    return formulation.condensation.whole.objective.constant


def _extent(formulation: Formulation, box: Box) -> float:
    return float(extents(formulation.model) @ (box.control_width > 0))


def _size(state: Floats, anchor: Floats) -> float:
    return float(max(np.sqrt(np.mean(x**2)) for x in (state, state - anchor))) or 1.0


def _size_of_factors(formulation: Formulation, box: Box, state: Floats) -> float:
    anchor = formulation.model.objective.anchor[: len(state)]
    sizes = (formulation.size_of_factors(box, x) for x in (state, state - anchor))
    return max(sizes) or _size(state, anchor)


def _terms(formulation: Formulation, box: Box, state: Floats) -> float:
    """How much the terms of the objective can vary near a state."""
    model, objective = formulation.model, formulation.model.objective
    size = _size(state, objective.anchor[: len(state)])
    reach = np.append(np.full(len(state), size), box.control_width)
    terms = objective.term_size(objective.anchor, reach) - abs(objective.constant)
    if responses := model.responses:
        terms += responses.cost(
            responses.rows.term_sizes(reach) - np.abs(responses.rows(0 * reach))
        )
    return terms + model.alpha * largest(box.control_width) * largest(model.variation.weight)

"""A first bound on the objective, if every design has a bounded energy, state after state.

Where one state only loads the next, a smaller unit for the earlier one shrinks their coupling and
leaves their own operators as they are. Some positive definite `L` then lies below the symmetric
part of every design's operator, and so `xᵀLx ≤ xᵀ(f − Cw)`. That and `(w − lower)(w − upper) ≤ 0`
get one multiplier each, and the least value of the Lagrangian is the bound. It is crude, but takes
only factorisations of the state equation's size.
"""

from dataclasses import replace
from functools import cache, reduce
from itertools import product
from operator import add, mul

import numpy as np
import scipy.sparse as sp

from dolfinx_mcc.backends.factor import Factor, least_eigenvalue
from dolfinx_mcc.bounds.least_value import LeastValue
from dolfinx_mcc.enclosures.energy import coercive_part
from dolfinx_mcc.model import Floats, Model, Polynomials, Quadratic, Sparse
from dolfinx_mcc.model.arrays import TINY, entries_of, maxima_by, selection
from dolfinx_mcc.model.rounding import FACTORISATION
from dolfinx_mcc.runtime import Clock
from dolfinx_mcc.settings import settings

# Units and multipliers are tried at so many powers of this factor.
_TRIES, _STEP = 12, 4.0
# Later states share a unit.
_DEEPEST = 16


@np.errstate(all="ignore")
def energy_estimate(model: Model, clock: Clock, memory_budget: float) -> float:
    """A lower bound on the objective of all controls, or −∞."""
    if not (model.admissible.is_finite and np.all(model.orientation)):
        return -np.inf

    def has_time() -> bool:
        return clock.allows_solves(settings().solves_for_least_value, model)

    if not has_time() or (stated := _with_mean_cases(model)) is None:
        return -np.inf
    depths = _depths(model)

    def in_units(ratio: float) -> tuple[Model, Sparse] | None:
        scaled = stated.scaled(ratio**depths, ratio**depths * model.orientation)
        lowest = coercive_part(scaled, 1.0, memory_budget) if has_time() else None
        is_definite = lowest is not None and least_eigenvalue(lowest, model.is_3d)
        return (scaled, lowest) if is_definite else None

    # The last ratio tells at once if none will do. Twice the first that does leaves some room.
    ratios = _STEP ** np.arange(_TRIES if depths.any() else 1)
    if (found := in_units(ratios[-1])) is None:
        return -np.inf
    if least := next((ratio for ratio in ratios[:-1] if in_units(ratio)), None):
        found = in_units(2 * least) or found
    lagrangian = _Lagrangian(*found)

    @cache
    def bound(powers: tuple[int, int]) -> float:
        return lagrangian.least(_STEP ** np.array(powers, float), clock)

    # The controls' multiplier must outgrow the energy's, whose load it pays for.
    starts = ((k, 3 * k) for k in range(_TRIES))
    best, before = next((start for start in starts if bound(start) > -np.inf), None), None
    for _ in range(2 * _TRIES):
        if best is None or best == before:
            break
        near = ((best[0] + i, best[1] + j) for i, j in product((-1, 0, 1), repeat=2))
        best, before = next((each for each in near if bound(each) > bound(best)), best), best
    return bound(best) if best else -np.inf


def _with_mean_cases(model: Model) -> Model | None:
    """A relaxation about zero with the mean of each maximum, unless that has a cubic term."""
    responses, zero = model.responses, 0 * model.objective.anchor
    cases = responses.rows.times(responses.valid_weights(0 * responses.slack))
    mean = Polynomials.of(1, model.num_controls, (0, *cases.terms()[1:]))
    if np.any(mean.degrees > 2):
        return None
    own, added = model.objective.about(zero), mean.quadratic(model.num_states)
    moved = FACTORISATION * (model.objective.term_size(zero) + cases.term_sizes(zero).sum())
    total = own.hessian + added.hessian, own.linear + added.linear
    objective = Quadratic.about_zero(*total, own.constant + added.constant - moved)
    return replace(model.without_responses(), objective=objective)


def _depths(model: Model) -> Floats:
    """For each state, the length of the longest chain of systems that load its own."""
    each = selection(model.systems, model.num_systems)
    later, earlier, _ = entries_of(sp.csr_array(each.T @ model.pattern @ each))
    depths = np.zeros(model.num_systems)
    for _ in range(_DEEPEST):
        depths = maxima_by(later, depths[earlier] + (later != earlier), len(depths))
    return depths[model.systems]


class _Lagrangian:
    """For a model whose objective is expanded about zero, and its `L`."""

    def __init__(self, model: Model, lowest: Sparse) -> None:
        self._model, admissible, loads = model, model.admissible, model.control_coupling
        no_state, no_control = np.zeros(model.num_states), np.zeros(model.num_controls)
        hessian = sp.block_array([[2 * lowest, loads], [loads.T, None]], format="csr")
        energy = Quadratic.about_zero(hessian, np.append(-model.source, no_control), 0.0)
        lower, upper, span = admissible.lower, admissible.upper, admissible.span
        weights = 1 / np.where(span > 0, span, span.max() or 1.0) ** 2
        within = Quadratic.about_zero(
            sp.diags_array(np.append(no_state, 2 * weights), format="csr"),
            np.append(no_state, -weights * (lower + upper)),
            float(weights @ (lower * upper) - FACTORISATION * weights @ np.abs(lower * upper)),
        )
        self._parts = model.objective, energy, within
        control = admissible.mixtures(1)[0]
        state = Factor(lowest, model.is_3d).solve(model.source - loads @ control)
        size = model.objective.term_size(np.append(state, control)) + TINY
        self._typical = size / np.array([state @ (lowest @ state) or 1.0, model.num_controls])

    def least(self, factors: Floats, clock: Clock) -> float:
        """The bound at some multiples of the typical multipliers."""
        weights, parts = np.append(1.0, factors * self._typical), self._parts
        hessian, sizes = (
            reduce(add, map(mul, matrices, weights))
            for matrices in ([q.hessian for q in parts], [q.magnitudes for q in parts])
        )
        slopes, constants = np.array([q.linear for q in parts]), [q.constant for q in parts]
        errors, noise = weights @ np.abs(slopes), weights @ np.abs(constants)
        linear, constant = weights @ slopes, float(weights @ constants)
        # The rounding of these sums is charged to the diagonal and to the constant.
        lowered = 2 * FACTORISATION * sizes.sum(axis=1)
        constant -= FACTORISATION * (noise + np.sum(errors**2 / sizes.diagonal()))
        objective = Quadratic.about_zero(hessian - sp.diags_array(lowered), linear, constant)
        model = replace(self._model, objective=objective)
        return LeastValue(model, clock).on(model.unbounded_box())

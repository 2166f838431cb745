"""The Lagrangian of energies, in conduction and elasticity.

Write a state as its lifting plus a field `e`, so that its equation is `K(w)·e = f(w)`. A
functional is an *energy* if it is `j(w) + Σ fᵀK⁻¹f` for some combinations `f` of the loads. For the
exact `e` of such a load, a weight `θ`, and any field `p` that vanishes on the supports,

    θ·fᵀK⁻¹f = θ·K(e, e) − 2·K(e, p) + 2·f(p).

The least value over the strain of `e` at each point gives the sheet with the energy density of `p`.
"""

from dataclasses import dataclass
from itertools import combinations_with_replacement, product

import numpy as np
from scipy.linalg import null_space

from dolfinx_mcc.bounds.compliance.structure import ROUNDING
from dolfinx_mcc.continuum.determinant import add_determinant
from dolfinx_mcc.continuum.fitting import combination, is_definite, is_equal
from dolfinx_mcc.continuum.lagrangian import Field, Lagrangian
from dolfinx_mcc.continuum.problem import Functional, Problem, State, Unknown
from dolfinx_mcc.continuum.reading import RefusalError
from dolfinx_mcc.continuum.supports import moved, rigid_motions
from dolfinx_mcc.continuum.symbols import DS, DX, Polynomial, array_of, total
from dolfinx_mcc.model import Floats
from dolfinx_mcc.model.arrays import TINY

# Loads balance, and an eigenvalue is zero, to this part of the whole.
BALANCE = 1e-9


class NoEnergyError(RefusalError):
    """An equation or a functional is no energy."""


@dataclass(frozen=True, eq=False)
class Body:
    """The states that share an operator and their supports.

    Attributes:
        operator: A matrix of forms in data, between the jets of a state, flattened.
        loads: A row of such forms for each state.
        is_elastic: Whether the operator sees only the symmetric part of a gradient.
    """

    states: list[State]
    operator: np.ndarray
    loads: list[np.ndarray]
    is_elastic: bool


def energy_lagrangian(problem: Problem) -> Lagrangian:
    """Raises a `NoEnergyError` if the problem is not made of energies. Collective."""
    bodies, lagrangian = _bodies(problem), Lagrangian(problem)
    liftings = [jet for state in problem.states for jet in (state.lifting + state.jets).flat]
    found = []
    for weight, functional in lagrangian.weighted:
        form = functional.form.replaced(problem.unknowns, liftings)
        lagrangian.form += weight * form.of_degree(0, problem.unknowns)
        parts = form.by_monomial(problem.unknowns)
        for body in bodies:
            found += [(weight, body, load) for load in _loads(problem, body, functional, form)]
            own = {jet for state in body.states for jet in state.jets.flat}
            parts = {monomial: part for monomial, part in parts.items() if not own >= set(monomial)}
        if parts:
            raise _no_energy(functional)
    for weight, body, load in found:
        _add_energy(lagrangian, body, weight, load)
    return lagrangian


def _no_energy(functional: Functional) -> NoEnergyError:
    return NoEnergyError(
        f"The term {functional.text} is no energy that a stiffer design lowers. With a vector or "
        "several states, J may be a compliance, minus a stiffness, or a sum of such, and a "
        "constraint may cap the one or ask for the other. A bound without a constraint holds with "
        "it too."
    )


def _bodies(problem: Problem) -> list[Body]:
    data = problem.data
    found: list[Body] = []
    for state in problem.states:
        operator, (width, count) = state.block(slice(None)), state.jets.shape
        is_alone = set(state.residual.symbols(Unknown)) <= set(state.jets.flat)
        if not (
            is_alone
            and is_equal(data, operator, operator.T)
            and is_definite(data, operator, is_strict=False)
        ):
            raise NoEnergyError(
                f"The equation {state.text} has no energy: it must have no other state, and be "
                "symmetric and semidefinite for every control. Convection is possible with one "
                "scalar state, and an earlier state can be given as data."
            )
        at_lifting = state.residual.replaced(state.jets.flat, state.lifting.flat)
        load = np.array([-at_lifting.derivative(test) for test in state.tests.flat])
        for body in found:
            is_held = body.states[0].supports.is_held, state.supports.is_held
            is_alike = not problem.team.any(not np.array_equal(*is_held))
            if is_alike and is_equal(data, operator, body.operator):
                body.states.append(state)
                body.loads.append(load)
                break
        else:
            rows = operator.reshape(width, count, -1)[:, 1:]
            is_elastic = width == problem.dim > 1 and is_equal(data, rows, rows.swapaxes(0, 1))
            found.append(Body([state], operator, [load], is_elastic))
    return found


def _loads(
    problem: Problem, body: Body, functional: Functional, form: Polynomial
) -> list[np.ndarray]:
    """Loads on a body whose compliances add up to the terms of a lifted form in its states."""
    data, parts, count = problem.data, form.by_monomial(problem.unknowns), len(body.states)
    jets, factors = [state.jets.ravel() for state in body.states], np.zeros((count, count))
    if not set(form.symbols(Unknown)) & {jet for own in jets for jet in own}:
        return []
    sizes = np.array([sum(map(problem.size, load)) or 1.0 for load in body.loads])
    loads = np.array(body.loads) / sizes[:, None]
    for i, own in enumerate(jets):
        slope = np.array([parts.get((jet,), Polynomial()) for jet in own])
        if (found := combination(data, slope, list(loads))) is None:
            raise _no_energy(functional)
        factors[i], onto_loads = sizes[i] * found[0], found[1]
    for i, j in combinations_with_replacement(range(count), 2):
        quadratic = form.of_degree(2, problem.unknowns)
        block = np.array(
            [quadratic.derivative(a).derivative(b) for a, b in product(jets[i], jets[j])]
        )
        if (found := combination(data, block, [body.operator])) is None:
            raise _no_energy(functional)
        factors[i, j] += sizes[i] * sizes[j] * found[0][0] / (1 + (i == j))
    values, vectors = np.linalg.eigh(onto_loads @ (factors + factors.T) / 2 @ onto_loads)
    least = 10 * ROUNDING * np.abs(factors).max()
    if values[0] < -least:
        raise _no_energy(functional)
    return [
        v**0.5 * vector @ loads for v, vector in zip(values, vectors.T, strict=True) if v > least
    ]


def _add_energy(lagrangian: Lagrangian, body: Body, weight: Polynomial, load: np.ndarray) -> None:
    problem, state = lagrangian.problem, body.states[0]
    (width, count), operator = state.jets.shape, _stiffened(problem, body)
    has_springs = any(operator[::count].flat)
    motions = _motions(problem, body, load, has_springs=has_springs)
    field = Field("nodal", width, state.supports.is_held, motions=motions)
    test = lagrangian.nodal(field).ravel()
    jets = array_of((width, count), lambda i, j: Unknown(state.jets[i, j].size))
    if body.is_elastic:
        jets[:, 1:] = np.where(np.tri(width, dtype=bool), jets[:, 1:], jets[:, 1:].T)
    response = operator @ jets.ravel()
    lagrangian.form += response @ (weight * jets.ravel() - 2 * test) + 2 * load @ test
    if body.is_elastic and width == 2 and problem.is_listed and not has_springs:
        balance = (response - load).reshape(width, count)
        stiffness = problem.data.extremes(np.trace(operator))[1]
        add_determinant(lagrangian, state.supports, balance, stiffness)


def _stiffened(problem: Problem, body: Body) -> np.ndarray:
    """The operator with a trace more of each of its parts, so that an empty void is definite."""
    width, count = body.states[0].jets.shape
    values = np.tile(np.arange(count) == 0, width)
    of_gradients = np.diag(1.0 * ~values).reshape(width, count, -1)
    if body.is_elastic:
        of_gradients[:, 1:] = (of_gradients[:, 1:] + of_gradients[:, 1:].swapaxes(0, 1)) / 2
    found = body.operator
    for measure, unit in product(
        (DX, DS), (np.diag(1.0 * values), of_gradients.reshape(found.shape))
    ):
        trace = total(np.diag(body.operator)[np.diag(unit) > 0]).derivative(measure) * measure
        least = 2 * ROUNDING * problem.data.extremes(trace)[1] + TINY * bool(trace)
        found = found + unit * (least * measure)
    return found


def _motions(
    problem: Problem, body: Body, load: np.ndarray, *, has_springs: bool
) -> tuple[Floats, Floats]:
    """The rigid motions, and those that no support holds. Pins may only take those away."""
    cells, dim, state = problem.layout.cells, problem.dim, body.states[0]
    motions = rigid_motions(len(state.jets), dim, may_turn=body.is_elastic)
    motions[..., 1:] /= problem.length
    motions[..., 0] -= motions[..., 1:] @ cells.points[:, :dim].mean(axis=0)
    shifts = cells.lattice.translations[:, :dim] if cells.lattice else np.zeros((0, dim))
    rows = [moved(motions, state.supports.places[0]), *(motions[..., 1:] @ shifts.T).T]
    rows += [np.eye(len(motions)) * has_springs]
    free = np.tensordot(null_space(np.linalg.qr(np.vstack(rows), "r"), BALANCE).T, motions, 1)
    for pins in (each.supports.places[1] for each in body.states):
        if len(pins) > len(free) or np.linalg.matrix_rank(moved(free, pins)) < len(pins):
            raise _loaded_pin(problem.text(pins[0]))
    for motion in free:
        place = (
            np.array([1.0, *problem.data.place()]) if motion[:, 1:].any() else np.eye(1 + dim)[0]
        )
        work = load @ np.column_stack([motion @ place, motion[:, 1:]]).ravel()
        net, whole = (problem.data.integral(work, of_magnitude=each) for each in (False, True))
        if np.abs(net).max() > BALANCE**0.5 * whole.max():
            raise _loaded_pin(problem.text(next(iter(state.supports.places[1]), cells.points[0])))
    return motions, free


def _loaded_pin(place: str) -> RefusalError:
    return RefusalError(
        f"The support at {place} bears a load, but holds no whole facet. A point, or a line "
        "in three dimensions, bears none in the equation itself. Hold a stretch of the boundary, "
        "or replace the support by its force, spread over a stretch with ds."
    )

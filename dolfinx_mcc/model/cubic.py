"""Terms of the objective that are a control times a square of the state, as a quadratic objective.

Such a term is `½ xᵀGz`. If it is the equation's own energy, or the mutual one of two load cases, it
equals the work of a load on all solutions. Otherwise `Gz` becomes further states `p`, and the term
is `½ xᵀp`. Either way, no algorithm has to know of it.
"""

from dataclasses import dataclass, replace
from itertools import permutations

import numpy as np
import scipy.sparse as sp

from dolfinx_mcc.model.arrays import (
    Floats,
    Ints,
    Sparse,
    entries_of,
    from_entries,
    power_of_two,
    row_maxima,
    scale_both,
    scale_rows,
    selection,
)
from dolfinx_mcc.model.copies import SAME, agree, copies_of
from dolfinx_mcc.model.model import Model
from dolfinx_mcc.model.polynomials import Polynomials
from dolfinx_mcc.model.quadratic import Quadratic


@dataclass(frozen=True, eq=False)
class Cubic:
    """`½ xᵀ·coupling·z`, where `z = x[product_state]·w[product_control]`."""

    coupling: Sparse
    product_state: Ints
    product_control: Ints

    def __call__(self, state: Floats, control: Floats) -> float:
        """The value at a point."""
        return float(state @ (self.matrix(control) @ state)) / 2

    def size(self, state: Floats, control: Floats) -> float:
        """The sum of the sizes of its terms."""
        return replace(self, coupling=abs(self.coupling))(np.abs(state), np.abs(control))

    def matrix(self, control: Floats) -> Sparse:
        """The Hessian in the states."""
        states = selection(self.product_state, self.coupling.shape[0])
        return self.coupling @ scale_rows(states, control[self.product_control])

    def scaled(self, unit: Floats) -> "Cubic":
        """The term for states in these units."""
        return replace(self, coupling=scale_both(self.coupling, unit, unit[self.product_state]))


def with_cubic(model: Model, cubic: Cubic, fields: Ints) -> Model:
    """The model with a term added to its objective, whose anchor must have states of zero."""
    if not cubic.coupling.nnz:
        return model
    weights = _energy_weights(model, cubic, fields)
    return _with_states(model, cubic) if weights is None else _as_work(model, weights)


def energy_as_work(model: Model, row: Polynomials, fields: Ints) -> Polynomials:
    """One polynomial, with the work of the load in place of any energy of the equation."""
    terms, count = row.only(row.degrees > 2), model.num_states
    if not len(terms.row):
        return row
    control, *states = terms.factors - np.array([[1], *[[1 + model.num_controls]] * 2])
    keys, slot = np.unique(np.tile(control, 2) * count + np.ravel(states), return_inverse=True)
    entries = np.ravel(states[::-1]), slot, np.tile(terms.coefficients, 2)
    cubic = Cubic(from_entries((count, len(keys)), entries), keys % count, keys // count)
    own = replace(model, objective=row.quadratic(count))
    if (weights := _energy_weights(own, cubic, fields)) is None:
        return row
    return Polynomials.of_quadratic(_as_work(own, weights).objective, model.num_controls)


def _energy_weights(model: Model, cubic: Cubic, fields: Ints) -> Sparse | None:
    """The matrix `T` with which the terms in `x²` are `½ xᵀT(Ax + Bz)`, if there is one."""
    generator = np.random.default_rng(0)
    control, trial = generator.uniform(1, 2, model.num_controls), generator.normal(size=len(fields))
    of_control = model.sloped(model.coupling, control[model.product_control])
    pairs = (model.state_hessian, model.operator), (cubic.matrix(control), of_control)

    mutual = _mutual_weights(model, *pairs[1])
    # One weight for each field, fitted to the images of a vector. Both pairs count alike.
    images, targets, each = [], [], selection(fields, int(fields.max()) + 1)
    for hessian, operator in pairs:
        norm = abs(hessian).max() or abs(operator).max() or 1.0
        image = scale_rows(each, operator @ trial) + operator.T @ scale_rows(each, trial)
        images.append(image.toarray() / (2 * norm))
        targets.append((hessian - _symmetric(mutual @ operator)) @ trial / norm)
    columns, target = np.vstack(images), np.concatenate(targets)
    norms = np.linalg.norm(columns, axis=0) + 1e-300
    weights = np.zeros(len(norms))
    for _ in range(2):
        weights += np.linalg.lstsq(columns / norms, target - columns @ weights)[0] / norms
    # A state that the energy lacks would keep a weight of rounding size, and fail the test.
    is_absent = sum(row_maxima(hessian) for hessian, _ in pairs) @ each == 0
    weights[is_absent & (np.abs(weights) * norms < SAME * np.linalg.norm(target))] = 0

    found = sp.csr_array(mutual + sp.diags_array(weights[fields]))
    tested = ((hessian, found @ operator) for hessian, operator in pairs)
    return found if all(agree(hessian, _symmetric(own), own) for hessian, own in tested) else None


def _mutual_weights(model: Model, hessian: Sparse, operator: Sparse) -> Sparse:
    """The entries of `T` that test one system's equation with the state of a copy of it."""
    entries = [(model.probes[:0], model.probes[:0], 0.0)]
    rows, columns, _ = entries_of(hessian)
    has_ties = np.any(model.systems[rows] != model.systems[columns])
    for copies in copies_of(model) if has_ties else ():
        states, of_states, of_equations = copies.states, copies.of_states, copies.of_equations
        shared = scale_rows(operator[states[0]][:, states[0]], of_equations[0])
        for i, j in permutations(range(len(states)), 2):
            block = scale_both(hessian[states[i]][:, states[j]], 1 / of_states[i], 1 / of_states[j])
            weight = np.sum((block * shared).data) / np.sum(shared.data**2)
            entries.append((states[i], states[j], weight * of_states[i] * of_equations[j]))
    return from_entries(hessian.shape, *entries)


def _symmetric(matrix: Sparse) -> Sparse:
    return sp.csr_array((matrix + matrix.T) / 2)


def _as_work(model: Model, weights: Sparse) -> Model:
    """`½ xᵀT(f − Cw)` in place of the terms in `x²`."""
    objective, count = model.objective, model.num_states
    mixed = model.mixed_hessian - weights @ model.control_coupling / 2
    hessian = sp.block_array(
        [[None, mixed], [mixed.T, objective.hessian[count:, count:]]], format="csr"
    )
    linear = objective.linear + np.append(weights @ model.source / 2, np.zeros(model.num_controls))
    return replace(model, objective=replace(objective, hessian=hessian, linear=linear))


def _with_states(model: Model, cubic: Cubic) -> Model:
    """Append `p`, in units that make it as large as `x`, with equations as large as the others."""
    count, objective, frame = model.num_states, model.objective, model.frame
    seen = np.flatnonzero(row_maxima(cubic.coupling))
    added, size = len(seen), count + len(seen)
    reach = np.clip(model.admissible.span, 1e-30, 1e30)[cubic.product_control]
    units = power_of_two((abs(cubic.coupling) @ reach)[seen])
    rows = scale_rows(cubic.coupling[seen], 1 / units)
    weight = power_of_two(
        abs(model.coupling).max() / abs(rows).max() if model.num_products else 1.0
    )

    keys = [t.product_control.astype(np.int64) * count + t.product_state for t in (model, cubic)]
    keys, product = np.unique(np.concatenate(keys), return_inverse=True)
    own, further = (selection(part, len(keys)) for part in np.split(product, [model.num_products]))
    # The new states come between the old ones and the controls.
    places = np.append(np.arange(count), size + np.arange(model.num_controls))
    to_old = selection(places, size + model.num_controls)
    pairs = seen, count + np.arange(added)
    ties = from_entries((to_old.shape[1],) * 2, (*pairs, units / 2), (*pairs[::-1], units / 2))

    def extended(values: Floats | float, value: float) -> Floats:
        return np.append(np.broadcast_to(values, count), np.full(added, value))

    return replace(
        model,
        operator=sp.block_diag([model.operator, weight * sp.eye_array(added)], format="csr"),
        coupling=sp.vstack([model.coupling @ own, -weight * rows @ further], format="csr"),
        control_coupling=sp.eye_array(size, count, format="csr") @ model.control_coupling,
        source=extended(model.source, 0.0),
        product_state=keys % count,
        product_control=keys // count,
        objective=Quadratic(
            sp.csr_array(to_old.T @ objective.hessian @ to_old + ties),
            objective.linear @ to_old,
            objective.constant,
            objective.anchor @ to_old,
            np.zeros(to_old.shape[1]),
            is_convex=False,
        ),
        num_dofs=size,
        frame=replace(
            frame,
            origin=extended(frame.origin, 0.0),
            unit=extended(frame.unit, 1.0),
            equation_unit=extended(frame.equation_unit, 1.0),
        ),
    )

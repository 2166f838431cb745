"""Energies of either sign, as the compliances of other loads.

Let some states solve `K(w)·x_i = f_i(w)` with one symmetric operator. A function is an *energy* if
its terms in them are `Σ M_ij·f_jᵀx_i`, as a periodic cell's moduli are. With the eigenvalues `λ`
and the eigenvectors `v` of `M + Mᵀ`, that is a sum of `λ/2` times the compliance of `Σ v_i·f_i`.
Those loads make a new model, in which the states that nothing observes are left out. A number that
is affine in the control, as within a `Squared`, is such a state with `K = 1`.

A compliance with a negative factor needs a bound from above, which `complementary` gives. Loads
that are such combinations to within rounding are taken to be so exactly.
"""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from dolfinx_mcc.bounds.compliance.complementary import upper_bound
from dolfinx_mcc.bounds.compliance.structure import ROUNDING
from dolfinx_mcc.model import Floats, Frame, Ints, Model, Polynomials, Responses, Sparse
from dolfinx_mcc.model.arrays import entries_of, from_entries, largest, row_maxima, scale_rows
from dolfinx_mcc.model.copies import Copies, copies_of

# Of more responses, only so many of the longest are examined.
_MOST_RESPONSES = 32
# If no compliance has a positive factor, one gets this part of its own, so that there is a sheet.
_TOKEN = 1e-9


@dataclass(frozen=True, eq=False)
class Superposition:
    """A model with the same controls, whose objective and responses are sums of compliances.

    Attributes:
        mixing: The matrix that gives its states from the other model's.
        kept: The place of each of its responses among the other model's.
        is_exact: Whether those and the objective keep their values, and are not just lower.
    """

    model: Model
    mixing: Sparse
    kept: Ints
    is_exact: bool


class _Group:
    """Some copies of a system. A load has a column for its constant, and one for each control."""

    def __init__(self, model: Model, copies: Copies) -> None:
        self.copies, self.first = copies, copies.states[0]
        every = sp.hstack([sp.csr_array(model.source[:, None]), -model.control_coupling]).tocsr()
        self._reach = np.append(1.0, model.unbounded_box().control_magnitude)
        pairs = zip(copies.states, copies.of_equations, strict=True)
        self.loads = [scale_rows(every[states], factors) for states, factors in pairs]
        self._norms = np.sqrt([self._product(load, load) or 1.0 for load in self.loads])

    def combined(self, weights: Floats) -> Sparse:
        """A sum of the loads."""
        return sp.csr_array(
            sum(weight * load for weight, load in zip(weights, self.loads, strict=True))
        )

    def compliances(self, slopes: Sparse) -> list[tuple[float, Floats]] | None:
        """The factors and the weights of the loads, for a function with these slopes, if any."""
        pairs = zip(self.copies.states, self.copies.of_states, strict=True)
        rows = [self._weights(scale_rows(slopes[states], 1 / units)) for states, units in pairs]
        if any(row is None for row in rows):
            return None
        matrix = np.array(rows) * np.outer(self._norms, self._norms)
        least = ROUNDING * largest(matrix)
        matrix = (matrix + matrix.T) / 2
        factors, vectors = np.linalg.eigh(matrix * (np.abs(matrix) > least))
        found = []
        for factor, weights in zip(factors, vectors.T / self._norms, strict=True):
            # With a largest weight of one, each load keeps its size and has one form.
            top = weights[np.argmax(np.abs(weights) > (1 - 1e-6) * largest(weights))]
            found += [(float(factor * top**2), weights / top)] * bool(abs(factor) > least)
        return found

    def _weights(self, slope: Sparse) -> Floats | None:
        """Those with which the loads add up to a slope, if any do."""
        weights, left = np.zeros(len(self.loads)), slope
        for _ in range(2 * bool(slope.nnz)):
            products = np.array([self._product(load, left) for load in self.loads]) / self._norms
            weights += np.linalg.lstsq(self._gram, products, 1e-12)[0] / self._norms
            left = sp.csr_array(slope - self.combined(weights))
        # Loads may cancel in some columns, as in a periodic cell, and leave only their rounding.
        size = self._size(slope) + np.abs(weights) @ [*map(self._size, self.loads)]
        return weights if self._size(left) <= ROUNDING * size else None

    def _size(self, load: Sparse) -> float:
        return largest(load.data * self._reach[load.indices])

    @cached_property
    def _gram(self) -> Floats:
        products = [[self._product(a, b) for a in self.loads] for b in self.loads]
        return np.array(products) / np.outer(self._norms, self._norms)

    def _product(self, first: Sparse, second: Sparse) -> float:
        return float((first * second).sum(axis=0) @ self._reach**2)


@dataclass(frozen=True, eq=False)
class _Load:
    group: _Group
    weights: Floats


@dataclass(frozen=True, eq=False)
class _Energy:
    """A function as its terms without a state, and the compliances of some loads with factors."""

    rest: Polynomials
    compliances: list[tuple[float, _Load]]
    has_dropped_squares: bool

    @property
    def is_exact(self) -> bool:
        return not self.has_dropped_squares and all(factor > 0 for factor, _ in self.compliances)


class _Reader:
    """Reads functions of one model as energies. Equal loads are one object."""

    def __init__(self, model: Model) -> None:
        self._model, self._diagonal = model, model.operator.diagonal()
        self._is_number = np.bincount(model.systems)[model.systems] == 1
        self._is_number[model.product_state] = False
        self._is_known = np.isin(np.arange(model.num_states), model.sums)
        self._groups = [_Group(model, each) for each in copies_of(model)]
        self._loads: list[_Load] = []
        self._is_grouped = np.zeros(model.num_states, dtype=bool)
        for group in self._groups:
            self._is_grouped[group.copies.states] = True
        self._numbers: dict[int, _Group] = {}

    def energy(self, row: Polynomials) -> _Energy | None:
        """None if it has other terms."""
        model, count = self._model, self._model.num_controls
        first, column, state = row.factors - np.array([[0], [0], [1 + count]])
        is_linear, is_square = row.state_degrees == 1, row.factors[1] == row.factors[2]
        is_square &= row.state_degrees == 2
        if np.any((row.state_degrees > 0) & ((first > 0) | ~(is_linear | is_square))):
            return None
        entries = state[is_linear], column[is_linear], row.coefficients[is_linear]
        slopes = from_entries((model.num_states, 1 + count), entries)
        squares = np.bincount(state[is_square], row.coefficients[is_square], model.num_states)
        others = np.flatnonzero((squares != 0) | ((row_maxima(slopes) > 0) & ~self._is_grouped))
        is_plain = self._is_number[others] & (row_maxima(slopes[others][:, 1:]) == 0)
        is_bounded = (squares[others] > 0) | (self._is_known[others] & (squares[others] == 0))
        if not np.all(is_plain & is_bounded) or len(others) > _MOST_RESPONSES:
            return None
        terms, compliances = [row.only(row.state_degrees == 0).terms()], []
        for group in self._groups:
            if (found := group.compliances(slopes)) is None:
                return None
            compliances += [(factor, self._load(group, weights)) for factor, weights in found]
        for number in others.tolist():
            slope, square = float(slopes[number, 0]), float(squares[number])
            if not self._is_known[number]:  # Only its least value is known.
                terms.append((0, np.array([-(1 + ROUNDING) * slope**2 / (4 * square)])))
                continue
            group, root = self._number(number), abs(self._diagonal[number])
            _, variables, values = entries_of(group.loads[0])
            terms.append((0, variables, slope / root * values))
            compliances += [(square / root, self._load(group, np.ones(1)))] * bool(square)
        rest = Polynomials.of(1, count, *terms)
        return _Energy(rest, compliances, not self._is_known[others].all())

    def _number(self, state: int) -> _Group:
        if state not in self._numbers:
            copies = np.array([[state]]), np.ones((1, 1)), np.sign(self._diagonal[[[state]]])
            self._numbers[state] = _Group(self._model, Copies(*copies))
        return self._numbers[state]

    def _load(self, group: _Group, weights: Floats) -> _Load:
        for load in self._loads:
            if load.group is group and np.allclose(load.weights, weights, ROUNDING, 0):
                return load
        self._loads.append(_Load(group, weights))
        return self._loads[-1]


def superposed(model: Model, *, may_relax: bool) -> Superposition | None:
    """None unless the objective and some case of each maximum are energies.

    A response is left out if it is no energy, or if it would be lowered and that is not allowed.
    """
    if not (
        model.num_products and model.admissible.is_finite and model.num_dofs == model.num_states
    ):
        return None
    reader, responses, count = _Reader(model), model.responses, model.num_controls
    zero, rows = 0 * model.objective.anchor, responses.rows
    objective = Polynomials.of_quadratic(model.objective.about(zero), count)
    own = reader.energy(objective.plus(-ROUNDING * model.objective.term_size(zero)))
    if own is None or not (own.is_exact or may_relax):
        return None
    lengths = np.bincount(rows.row, rows.state_degrees > 0, rows.size)
    longest = np.argsort(-lengths, kind="stable")[: min(np.count_nonzero(lengths), _MOST_RESPONSES)]
    found = {-1: own} | {row: reader.energy(rows[np.array([row])]) for row in np.sort(longest)}
    energies = {row: e for row, e in found.items() if e and (e.is_exact or may_relax)}
    kept = np.union1d(np.flatnonzero(lengths == 0), list(energies))[1:]
    if len(responses[kept].prices) < len(responses.prices):
        return None
    if (lowered := _without_negatives(model, energies)) is None:
        return None
    loads = _distinct(load for energy in lowered.values() for _, load in energy.compliances)
    loaded, mixing, works = _loaded(model, loads)
    terms = [rows.only(lengths[rows.row] == 0).terms(1)]
    for row, energy in lowered.items():
        terms.append(energy.rest.terms(1 + row))
        for factor, load in energy.compliances:
            terms.append(works[np.array([loads.index(load)])].times(factor).terms(1 + row))
    every = Polynomials.of(1 + rows.size, count, *terms)
    loaded = replace(
        loaded,
        objective=every[np.zeros(1, int)].quadratic(loaded.num_states),
        responses=replace(responses[kept], rows=every[1 + kept]),
    )
    return Superposition(loaded, mixing, kept, all(e.is_exact for e in energies.values()))


def _without_negatives(model: Model, energies: dict[int, _Energy]) -> dict[int, _Energy] | None:
    """With a bound in place of the compliances that have a negative factor, where one is found."""
    if not (factors := [factor for e in energies.values() for factor, _ in e.compliances]):
        return None
    token, lowered, count = _TOKEN * (max(factors) < 0), {}, model.num_controls
    for row, energy in energies.items():
        rest, negative = energy.rest, [pair for pair in energy.compliances if pair[0] < 0]
        if negative:
            loaded, _, works = _loaded(model, [load for _, load in negative])
            works = works.times(-np.array([factor for factor, _ in negative]))
            total = Polynomials.of(1, count, (0, *works.terms()[1:])).quadratic(loaded.num_states)
            # Beside a positive compliance, the best mixture is the sheet's and is not known yet.
            is_alone = len(negative) == len(energy.compliances)
            prices = rest.quadratic(0).linear if is_alone else None
            if (bound := upper_bound(replace(loaded, objective=total), prices)) is None:
                return None
            rest += bound.times(-1 - 2 * token)
        positive = [(max(factor, -token * factor), load) for factor, load in energy.compliances]
        lowered[row] = replace(energy, rest=rest, compliances=[p for p in positive if p[0]])
    return lowered


def _distinct(loads: Iterable[_Load]) -> list[_Load]:
    return list(dict.fromkeys(loads))


def _loaded(model: Model, loads: list[_Load]) -> tuple[Model, Sparse, Polynomials]:
    """A model with a system for each load, the matrix that gives its states, and their works."""
    operators, couplings, states, controls, mixing, start = [], [], [], [], [], 0
    for load in loads:
        copies, first = load.group.copies, load.group.first
        products = np.flatnonzero(np.isin(model.product_state, first))
        operators.append(scale_rows(model.operator[first][:, first], copies.of_equations[0]))
        couplings.append(scale_rows(model.coupling[first][:, products], copies.of_equations[0]))
        states.append(start + np.searchsorted(first, model.product_state[products]))
        controls.append(model.product_control[products])
        for own, factors in zip(
            copies.states, load.weights[:, None] * copies.of_states, strict=True
        ):
            mixing.append((start + np.arange(len(own)), own, factors))
        start += len(first)
    sources = sp.vstack([load.group.combined(load.weights) for load in loads], format="csr")
    state, column, values = entries_of(sources)
    which = np.repeat(np.arange(len(loads)), [len(load.group.first) for load in loads])
    terms = which[state], column, 1 + model.num_controls + state, values
    order = np.argsort(np.concatenate(controls), kind="stable")
    loaded = replace(
        model,
        operator=sp.block_diag(operators, format="csr"),
        coupling=sp.csr_array(sp.block_diag(couplings, format="csc")[:, order]),
        control_coupling=-sources[:, 1:],
        source=sources[:, [0]].toarray()[:, 0],
        product_state=np.concatenate(states)[order],
        product_control=np.concatenate(controls)[order],
        num_dofs=start,
        probes=np.arange(start),
        frame=Frame(),
        responses=Responses.none(),
    )
    matrix = from_entries((start, model.num_states), *mixing)
    matrix.eliminate_zeros()
    return loaded, matrix, Polynomials.of(len(loads), model.num_controls, terms)

"""Recognise a compliance problem by its matrices.

With each independent system's equations weighted, such a problem has `j = fᵀx + (terms in w)` and

    K(w)·x = f,        K(w) = K₀ + Σ |w_c − soft_c|·B_c,

where `K₀` and all `B_c` are symmetric and positive semidefinite. Then `fᵀx ≥ 2fᵀp − pᵀK(w)p` for
any `p`, and this stays true if `K` is replaced by something stiffer. The load `f` may be affine in
`w`, as a self-weight is, or the force of a prescribed motion. Minus the energy of such a motion is
a compliance too.

Assembly leaves symmetry, semidefiniteness and the load in `j` true only to rounding. Matrices that
pass the tests here are taken to stand for a problem in which they are exact. They are stiffened by
more than the tests' tolerance, so that their bounds hold for any such problem.

An offset of the state leaves a larger difference `δ` between the slope of `j` and the load. That is
paid for: `(f + δ)ᵀK⁻¹f = (f + δ/2)ᵀK⁻¹(f + δ/2) − δᵀK⁻¹δ/4`, and `K ⪰ K₀`.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from typing import Self

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from dolfinx_mcc.backends.factor import Factor, is_positive_definite, least_eigenvalue
from dolfinx_mcc.backends.lu import LU, SingularMatrixError, factorise
from dolfinx_mcc.model import AdmissibleSet, Floats, Ints, Model, Polynomials, Quadratic, Sparse
from dolfinx_mcc.model.arrays import (
    absolute,
    compact,
    entries_of,
    from_arrays,
    from_entries,
    maxima_by,
    row_maxima,
    scale_rows,
    sum_by,
    with_entries,
)
from dolfinx_mcc.model.blocks import on_own_rows
from dolfinx_mcc.model.rounding import NESTED_SUM, rounding_factor

# What counts as rounding, relative to the diagonal or to the neighbouring loads.
ROUNDING = 5e-13
_ENTRIES_AT_ONCE = 200_000


@dataclass(frozen=True, eq=False)
class Compliance:
    """The problem in this module's docstring.

    Attributes:
        weights: A factor for each equation.
        base: `K₀`.
        blocks: All `B_c`, as one block-diagonal matrix on the model's products.
        load: `f` at the objective's anchor.
        loads: What a unit of each control adds to it.
        soft: For each control, the bound at which its cell is softest.
        signs: 1 for a control that stiffens its cell as it rises, and −1 for the others.
        rest: The objective and the responses less their works, as a model without a state.
        charge: What is paid for `δ`.
        shares: For the objective and then each working response: how often it has each state's
            term of `fᵀx`.
        working: The responses of `rest` that have any.
        kept: The place of each of `rest` among the problem's responses.
        is_complete: Whether no response was left out, and no function lowered.
        mixing: If the model's states are superposed from the problem's, the matrix for that.
    """

    model: Model
    weights: Floats
    base: Sparse
    blocks: Sparse
    load: Floats
    loads: Sparse
    soft: Floats
    signs: Floats
    rest: Model
    charge: float
    shares: Floats
    working: Ints
    kept: Ints
    is_complete: bool = True
    mixing: Sparse | None = None

    @classmethod
    def of(cls, model: Model) -> Self | None:
        """The structure of a model without responses, or None if it has another."""
        assert not model.responses
        is_plain = model.num_dofs == model.num_states and model.admissible.is_finite
        if model.state_hessian.nnz or not (is_plain and model.num_products):
            return None
        if (weights := equation_weights(model)) is None or (blocks := _own_blocks(model)) is None:
            return None
        loads = scale_rows(model.control_coupling, -weights)
        if (misses := _misses(model, loads, weights)) is None:
            return None
        # A system that `j` does not see may be anything. A unit matrix takes its place.
        unseen, of_product = 1.0 * (weights == 0), weights[model.product_state]
        signs = np.where(model.per_control(of_product * blocks.diagonal()) < 0, -1.0, 1.0)
        blocks = scale_rows(blocks, of_product * signs[model.product_control])
        soft = np.where(signs > 0, model.admissible.lower, model.admissible.upper)
        base = scale_rows(model.linearised(soft[model.product_control]), weights)
        sizes = np.abs(weights * model.operator.diagonal()) + unseen
        sizes += model.per_state(np.abs(blocks.diagonal() * soft[model.product_control]))
        base, load = sp.csr_array(base + sp.diags_array(unseen)), weights * _source(model)
        difference = _beyond_rounding(model, load)
        most = abs(misses) @ _reach(model.admissible, model.objective.anchor[model.num_states :])
        charge = _charge(base, difference, model.is_3d) + _charge_for_any(base, most, model.is_3d)
        base = _stiffened(base, sizes, model.is_3d) if charge < np.inf else None
        pieces = [
            _stiffened(piece, piece.diagonal(), is_3d=False) for piece in _pieces(model, blocks)
        ]
        if base is None or any(piece is None for piece in pieces):
            return None
        del blocks
        blocks = _joined(pieces)
        load, loads = load + difference / 2, sp.csr_array(loads + misses / 2)
        rest, shares = rest_of(model, charge), np.ones((1, model.num_states))
        return cls(
            model,
            weights,
            base,
            blocks,
            load,
            loads,
            soft,
            signs,
            rest,
            charge,
            shares,
            *np.zeros((2, 0), int),
        )

    def total_shares(self, weights: Floats) -> Floats:
        """Each system's share in the objective plus the weighted responses of `rest`."""
        return np.append(1.0, weights[self.working]) @ self.shares

    def thickness(self, control: Floats) -> Floats:
        """`|w − soft|`."""
        return self.signs * (control - self.soft)

    def effective_thickness(self, control: Floats) -> Floats:
        """The thickness, plus about as much as the base adds to each cell."""
        return self.thickness(control) + self._base_thickness

    def stiffness(self, thickness: Floats) -> Sparse:
        """`K₀ + Σ thickness_c·B_c`, for reading only. Its pattern is always the same."""
        from dolfinx_mcc.backends.product_kernel import add_product

        per_state, on_states, base = self._for_assembly
        result = with_entries(base, base.data.copy())
        add_product(per_state, thickness[self.model.product_control], on_states, result)
        return result

    def solve(self, control: Floats, spare: LU | None = None) -> tuple[Floats, LU]:
        """`K⁻¹f`, and the factors of `K`. They may take the place of some spare ones."""
        stiffness = self.stiffness(np.maximum(self.thickness(control), 0))
        factors = factorise(stiffness, self.model.is_3d, spare=spare)
        return factors.solve(self.load_of(control), transposed=False), factors

    def load_of(self, control: Floats) -> Floats:
        """`f`."""
        return self.load + self.loads @ (control - self.rest.objective.anchor[1:])

    def load_size(self) -> Floats:
        """For each state, the most that the terms of `f` add up to, whatever their signs."""
        return np.abs(self.load) + abs(self.loads) @ self._reach

    def work(self, control: Floats, field: Floats) -> float:
        """The work of a control's load on a displacement."""
        return float(self.load_of(control) @ field)

    def local_works(self, control: Floats) -> Floats:
        """About that of a unit of each control's own load, even where the loads cancel."""
        if not self.loads.nnz:
            return np.zeros(len(control))
        stiffness = self.stiffness(np.maximum(self.thickness(control), 0)).diagonal()
        return (4 / stiffness) @ (self.loads * self.loads)

    def forces(self, field: Floats) -> Sparse:
        """`B_c·p` in the column of each control."""
        model, on_products = self.model, self.blocks @ field[self.model.product_state]
        shape = model.num_states, model.num_controls
        return from_entries(shape, (model.product_state, model.product_control, on_products))

    def energies(self, field: Floats, shares: Floats | float = 1.0) -> Floats:
        """`pᵀB_c·p` for each control."""
        model = self.model
        forces = self.blocks @ field[model.product_state]
        return model.per_control((shares * field)[model.product_state] * forces)

    def tangent(self, field: Floats) -> Model:
        """The problem with `2fᵀp − pᵀK(w)p` for `fᵀx`, rounded down. It is affine in `w`."""
        rest, responses = self.rest.objective, self.rest.responses
        size = abs(rest.constant) + np.abs(rest.linear[1:]) @ self._reach
        value, slope = self.cut(field, self.shares[0], float(size))
        linear, constant = rest.linear + np.append(0.0, slope), float(rest.constant + value)
        sizes = responses.rows.term_sizes(np.abs(rest.anchor) + np.append(0.0, self._reach))
        groups, each = [responses.rows.terms()], 1 + np.arange(len(slope))
        for row, shares in zip(self.working, self.shares[1:], strict=True):
            value, slope = self.cut(field, shares, sizes[row])
            moved = slope * rest.anchor[1:]
            value -= np.sum(moved) + NESTED_SUM * np.sum(np.abs(moved))
            groups += [(row, value), (row, each, slope)]
        rows = Polynomials.of(len(responses), responses.rows.num_controls, *groups)
        objective = replace(rest, linear=linear, constant=constant)
        return replace(self.rest, objective=objective, responses=replace(responses, rows=rows))

    def cut(self, field: Floats, shares: Floats, size: float = 0.0) -> tuple[float, Floats]:
        """One such function's value at the anchor, and its slope.

        The value is lowered enough for it to be added to terms of some size.
        """
        model, weighted = self.model, shares * field
        sizes, of_weighted = np.abs(field), np.abs(weighted)
        terms = np.bincount(model.product_control, minlength=model.num_controls)
        forces = absolute(self.blocks) @ sizes[model.product_state]
        energies = model.per_control(of_weighted[model.product_state] * forces)
        energies = self.energies(field, shares) + 4 * rounding_factor(terms) * energies
        # How far the anchor is from `soft` is exact enough only with a charge of its own.
        offsets = energies * self.thickness(self.rest.objective.anchor[1:])
        value = 2 * np.sum(self.load * weighted) - np.sum(weighted * (self.base @ field))
        size += of_weighted @ (2 * self.load_size() + absolute(self.base) @ sizes)
        size += np.sum(np.abs(offsets)) + energies @ self._reach
        longest = max(np.diff(self.base.indptr).max(), np.diff(self.loads.tocsc().indptr).max())
        value -= np.sum(offsets) + rounding_factor(longest + 64) * size
        return float(value), 2 * (weighted @ self.loads) - self.signs * energies

    @cached_property
    def _for_assembly(self) -> tuple[Sparse, Sparse, Sparse]:
        """Two factors of `Σ B_c`, and `K₀` with a zero wherever only that sum has an entry."""
        model, blocks = self.model, self.blocks
        per_state, columns = sp.csr_array(model.state_selection.T), compact(model.product_state)
        shape = model.num_products, model.num_states
        on_states = from_arrays(shape, blocks.data, columns[blocks.indices], blocks.indptr)
        assert on_states.has_canonical_format, "SciPy would sort the entries that the two share."
        # As imaginary parts, the blocks keep their places and change no entry of the base.
        both = self.base + 1j * (per_state @ abs(on_states))
        both.sum_duplicates()
        return per_state, on_states, with_entries(both, both.data.real.copy())

    @cached_property
    def _base_thickness(self) -> Floats:
        model, ratios = self.model, np.full(self.model.num_controls, np.inf)
        full, of_base = model.per_state(self.blocks.diagonal()), self.base.diagonal()
        used = full[model.product_state] > 0
        states = model.product_state[used]
        np.minimum.at(ratios, model.product_control[used], of_base[states] / full[states])
        return np.where(ratios < np.inf, ratios, 1.0)

    @cached_property
    def _reach(self) -> Floats:
        return _reach(self.model.admissible, self.rest.objective.anchor[1:])


def equation_weights(model: Model) -> Floats | None:
    """For each equation, the factor that turns its load into the slope of `j`, if there is one."""
    count, system = connected_components(model.pattern)
    load, slope, loads = (
        _source(model),
        model.objective.linear[: model.num_states],
        model.control_coupling,
    )
    squares = sum_by(system, load**2 + (loads * loads).sum(axis=1), count)
    products = sum_by(system, load * slope - (loads * model.mixed_hessian).sum(axis=1), count)
    weights = (products / np.where(squares > 0, squares, 1))[system]
    of_offset = np.abs(weights) * (
        model.magnitudes[0] @ (np.ones(len(load)) * np.abs(model.frame.origin))
    )
    # In a periodic cell, the loads of an even control cancel, and leave only their rounding.
    terms = np.abs(slope) + abs(model.mixed_hessian) @ model.admissible.span
    noise = maxima_by(system, ROUNDING * terms + 4 * NESTED_SUM * of_offset)[system]
    is_work = np.abs(slope - weights * load) <= noise
    return weights if is_work.all() and weights.any() else None


def _source(model: Model) -> Floats:
    """The right-hand side at the objective's anchor."""
    return model.source - model.control_coupling @ model.objective.anchor[model.num_states :]


def _reach(admissible: AdmissibleSet, anchor: Floats) -> Floats:
    return np.maximum(admissible.upper - anchor, anchor - admissible.lower)


def _misses(model: Model, loads: Sparse, weights: Floats) -> Sparse | None:
    """What each control adds more to `j`'s slope than to the load, if an offset explains it."""
    misses = sp.csr_array((model.mixed_hessian - loads).T)
    sizes, errors = row_maxima(sp.csr_array(loads.T)), row_maxima(misses)
    origins = (np.ones(model.num_states) * np.abs(model.frame.origin))[model.product_state]
    of_offset = model.per_control(origins * (np.abs(weights) @ model.magnitudes[1]))
    if np.any(errors > ROUNDING * sizes + 4 * NESTED_SUM * of_offset):
        return None
    return sp.csr_array(scale_rows(misses, np.where(errors > ROUNDING * sizes, 1.0, 0.0)).T)


def _beyond_rounding(model: Model, load: Floats) -> Floats:
    """The slope of `j` less the load, where assembly of one form twice would not explain it."""
    slope, pattern = model.objective.linear[: model.num_states], model.pattern
    nearby = row_maxima(sp.csr_array((slope[pattern.indices], pattern.indices, pattern.indptr)))
    return np.where(np.abs(slope - load) <= ROUNDING * nearby, 0.0, slope - load)


def _charge(base: Sparse, difference: Floats, is_3d: bool) -> float:
    """Several times `δᵀK₀⁻¹δ/4`, which leaves room for the error of the solve."""
    if not difference.any():
        return 0.0
    symmetric = sp.csr_array(base + base.T) / 2
    if not is_positive_definite(symmetric, is_3d=is_3d):
        return np.inf
    try:
        return abs(float(difference @ Factor(symmetric, is_3d).solve(difference)))
    except SingularMatrixError:
        return np.inf


def _charge_for_any(base: Sparse, most: Floats, is_3d: bool) -> float:
    """The same for all `δ` up to these magnitudes."""
    if not most.any():
        return 0.0
    least = least_eigenvalue(sp.csr_array(base + base.T) / 2, is_3d)
    return float(np.sum(most**2 / base.diagonal())) / least if least else np.inf


def _own_blocks(model: Model) -> Sparse | None:
    """The coupling from products to products, if each control acts only on the states it reads."""
    columns, keys = on_own_rows(model)
    own = model.product_control.astype(np.int64) * model.num_states + model.product_state
    return columns if np.array_equal(keys, own) else None


def _pieces(model: Model, blocks: Sparse) -> Iterator[Sparse]:
    """The blocks of one run of controls after another. Testing all at once takes far more room."""
    firsts = np.searchsorted(blocks.indptr, np.arange(0, blocks.nnz, _ENTRIES_AT_ONCE))
    controls = model.product_control[np.minimum(firsts, model.num_products - 1)]
    ends = np.union1d(np.searchsorted(model.product_control, controls), [0, model.num_products])
    return (blocks[start:end, start:end] for start, end in pairwise(ends))


def _joined(pieces: list[Sparse]) -> Sparse:
    """A block-diagonal matrix, without SciPy's detour through coordinates."""
    starts = np.cumsum([0, *(piece.shape[0] for piece in pieces)]).tolist()
    rows = [
        from_arrays((piece.shape[0], starts[-1]), piece.data, piece.indices + start, piece.indptr)
        for piece, start in zip(pieces, starts, strict=False)
    ]
    return sp.vstack(rows, format="csr")


def _stiffened(matrix: Sparse, sizes: Floats, is_3d: bool) -> Sparse | None:
    """A symmetric matrix above all that are within rounding of this one, if those are definite."""
    rows, columns, skew = entries_of(sp.csr_array(matrix - matrix.T))
    if np.any(sizes < 0) or np.any(
        np.abs(skew) > ROUNDING * np.sqrt(sizes[rows] * sizes[columns]) / 16
    ):
        return None
    result = sp.csr_array((matrix + matrix.T) / 2 + sp.diags_array(ROUNDING * sizes))
    used = np.flatnonzero(abs(result).sum(axis=1))
    if not is_positive_definite(result[used][:, used], is_3d=is_3d):
        return None
    return sp.csr_array(result + sp.diags_array(ROUNDING * sizes))


def rest_of(model: Model, charge: float) -> Model:
    """The objective less its terms that are linear in the state, and less a charge."""
    objective, count = model.objective, model.num_states
    slope, anchor = objective.linear[:count], objective.anchor[:count]
    mixed, span = model.mixed_hessian, model.admissible.upper - model.admissible.lower
    reach = np.abs(objective.anchor[count:] - model.admissible.lower) + span
    charge += ROUNDING * float(np.abs(anchor) @ (abs(mixed) @ reach))
    terms = np.append(-slope * anchor, objective.constant - charge)
    rest = Quadratic(
        from_entries(
            (1 + model.num_controls,) * 2, entries_of(objective.hessian[count:, count:], 1, 1)
        ),
        np.append(0.0, objective.linear[count:] - anchor @ mixed),
        float(np.sum(terms) - ROUNDING * np.sum(np.abs(terms[:-1])) - 1e-14 * abs(terms[-1])),
        np.append(1.0, objective.anchor[count:]),
        np.append(0.0, objective.indefiniteness[count:]),
    )
    if not objective.is_convex:  # Its slack would pay for the loads' terms, which are gone.
        rest = rest.by_gershgorin(np.ones(1 + model.num_controls))
    return replace(model.without_state(), objective=rest, alpha=model.alpha)

"""Recognise a problem whose limits or worst cases are compliances.

A weighted sum of the objective and those responses must be one compliance. Each of them is then a
sum of the independent systems' works, with nonnegative *shares*, plus its terms without a state.
The other responses are left out, which relaxes the problem.

A peak is at least any mean, and with the loads for weights that is a compliance too.
"""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from dolfinx_mcc.bounds.compliance import structure
from dolfinx_mcc.bounds.compliance.structure import ROUNDING, Compliance
from dolfinx_mcc.bounds.compliance.superposition import superposed
from dolfinx_mcc.model import Floats, Ints, Model, Polynomials, Quadratic
from dolfinx_mcc.model.arrays import maxima_by, row_maxima, scale_rows, sum_by
from dolfinx_mcc.model.rounding import of_operations


def compliance_of(model: Model) -> Compliance | None:
    """The structure of a model with or without responses, or None if it has another."""
    plain = _as_stated(model)
    if plain and plain.is_complete and plain.weights.all():
        return plain
    other = _superposed(model, may_relax=False)
    return other if other and not (plain and len(plain.kept) > len(other.kept)) else plain


def compliance_below(model: Model) -> Compliance | None:
    """The structure of a relaxation, for a model that has none of its own."""
    return _superposed(model, may_relax=True) or (_of_means(model) if model.responses else None)


def _superposed(model: Model, *, may_relax: bool) -> Compliance | None:
    found = superposed(model, may_relax=may_relax)
    if found is None or (own := _as_stated(found.model)) is None:
        return None
    is_complete = found.is_exact and len(own.kept) == len(model.responses)
    mixed = replace(found.model, responses=found.model.responses[own.kept])
    changes = {"kept": found.kept[own.kept], "is_complete": is_complete, "mixing": found.mixing}
    return replace(own, model=mixed, **changes)


def _as_stated(model: Model) -> Compliance | None:
    if not (responses := model.responses):
        return Compliance.of(model)
    if model.state_hessian.nnz or not model.num_products:
        return None
    system, rows = connected_components(model.pattern)[1], responses.rows
    works = {row: work for row in _candidates(model, system) if (work := _work(model, row))}
    parts = [_of_states(model, model.objective), *works.values()]
    hessian, linear = sum(p.hessian for p in parts), np.sum([p.linear for p in parts], axis=0)
    total = replace(parts[0], hessian=hessian, linear=linear)
    if (whole := Compliance.of(replace(model.without_responses(), objective=total))) is None:
        return None
    shares = [_shares(model, part, total, system) for part in parts]
    is_curved = rows.has((rows.degrees > 1) & (rows.state_degrees == 0))
    is_kept = ~rows.has(rows.state_degrees > 0)
    is_kept[list(works)] = [share is not None for share in shares[1:]]
    kept = np.flatnonzero(is_kept & ~is_curved)
    rest = responses[kept]
    if shares[0] is None or len(rest.prices) < len(responses.prices):
        return None
    by_row = {row: share for row, share in zip(works, shares[1:], strict=True) if row in kept}
    table, working = np.array([shares[0], *by_row.values()]), np.searchsorted(kept, list(by_row))
    charges = whole.charge * table.max(axis=1)
    stateless = rest.rows.only(rest.rows.state_degrees == 0)
    rest = replace(rest, rows=stateless.plus(-sum_by(working, charges[1:], len(kept))))
    return replace(
        whole,
        model=model,
        rest=replace(structure.rest_of(model, charges[0]), responses=rest),
        shares=table[:, system],
        working=working,
        kept=kept,
        is_complete=len(kept) == len(responses),
    )


def _of_means(model: Model) -> Compliance | None:
    """The structure of a relaxation, in which such a mean follows each peak or pointwise limit."""
    responses, rows = model.responses, model.responses.rows
    states = rows.only(rows.state_degrees > 0)
    is_nodal = (np.bincount(states.row, minlength=rows.size) == 1) & ~rows.has(rows.degrees > 1)
    is_nodal &= np.diff(responses.sums.indptr) == 0
    states = states.only(is_nodal[states.row])
    state = states.factors[2] - 1 - model.num_controls
    weights = (model.source * model.orientation)[state] / states.coefficients
    groups = np.append(responses.maximum, len(responses.prices) + responses.names[responses.limits])
    places, means = [], []
    for group in np.unique(groups[states.row]):
        own = np.flatnonzero((groups[states.row] == group) & (weights > 0))
        own = own[np.unique(state[own], return_index=True)[1]]
        if len(own) > 1:
            part = rows[states.row[own]].times(weights[own] / weights[own].sum())
            size = part.term_sizes(
                np.append(np.zeros(model.num_states), model.unbounded_box().control_magnitude)
            ).sum()
            lowered = 0, -of_operations(len(own) + 32) * size
            means.append(Polynomials.of(1, rows.num_controls, (0, *part.terms()[1:]), lowered))
            places.append(states.row[own][np.argmax(responses.slack[states.row[own]])])
    if not means:
        return None
    order = np.argsort(index := np.append(np.arange(rows.size), places), kind="stable")
    longer = replace(
        responses[index[order]], rows=Polynomials.stacked(rows.num_controls, [rows, *means])[order]
    )
    return _as_stated(replace(model, responses=longer))


def _candidates(model: Model, system: Ints) -> Ints:
    """The responses that are linear in the state, and see the largest load of some system."""
    rows, loads = model.responses.rows, np.abs(model.source) + row_maxima(model.control_coupling)
    order = np.argsort(-loads, kind="stable")
    peaks = 1 + model.num_controls + order[np.unique(system[order], return_index=True)[1]]
    is_linear = ~rows.has(rows.state_degrees > 1)
    return np.flatnonzero(is_linear & rows.has(np.isin(rows.factors[2], peaks)))


def _work(model: Model, row: int) -> Quadratic | None:
    """A response's terms in the state, if they are the work of some systems' loads."""
    terms = model.responses.rows[np.array([row])]
    stated = terms.only(terms.state_degrees > 0).quadratic(model.num_states)
    work = _of_states(model, stated)
    weights = structure.equation_weights(replace(model, objective=work))
    return work if weights is not None and np.all(weights * model.orientation >= 0) else None


def _of_states(model: Model, function: Quadratic) -> Quadratic:
    """The terms that are linear in the state, about the objective's control."""
    count = model.num_states
    anchor = np.append(np.zeros(count), model.objective.anchor[count:])
    mixed = function.hessian[:count, count:]
    slope = function.linear[:count] + mixed @ (anchor - function.anchor)[count:]
    hessian = sp.block_array([[None, mixed], [mixed.T, None]], format="csr")
    return Quadratic(hessian, np.append(slope, 0 * anchor[count:]), 0.0, anchor, 0 * anchor, False)


def _shares(model: Model, part: Quadratic, total: Quadratic, system: Ints) -> Floats | None:
    """For each system, the multiple of the total that a part is to rounding, if it is any."""
    count, size = model.num_states, int(system.max()) + 1
    own, whole = (
        sp.hstack([sp.csr_array(f.linear[:count, None]), f.hessian[:count, count:]], format="csr")
        for f in (part, total)
    )
    squares, products = (sum_by(system, (m * whole).sum(axis=1), size) for m in (whole, own))
    shares = products / np.where(squares > 0, squares, 1)
    misses = sp.csr_array(own - scale_rows(whole, shares[system])).tocoo()
    listed, width = own.tocoo(), own.shape[1]
    sizes = maxima_by(system[listed.row] * width + listed.col, np.abs(listed.data), size * width)
    is_same = np.abs(misses.data) <= ROUNDING / 8 * sizes[system[misses.row] * width + misses.col]
    return shares if is_same.all() and np.all(shares >= 0) else None

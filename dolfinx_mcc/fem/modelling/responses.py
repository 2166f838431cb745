"""Turn a problem's quantities into the responses of its model."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import groupby

import numpy as np
import scipy.sparse as sp

from dolfinx_mcc.backends.factor import is_positive_definite
from dolfinx_mcc.equation.evaluation import evaluate
from dolfinx_mcc.fem.assembling.quantities import OBJECTIVE, Expanded
from dolfinx_mcc.fem.modelling.export import Discrete
from dolfinx_mcc.model import Floats, Ints, Model, Polynomials, Responses
from dolfinx_mcc.model.admissible import WIDE
from dolfinx_mcc.model.arrays import from_entries, largest, power_of_two, sum_by
from dolfinx_mcc.model.cubic import energy_as_work
from dolfinx_mcc.model.responses import INDEFINITENESS

# A limit may be exceeded by the first fraction of itself, and by the second of all its terms.
TOLERANCE, _ROUNDING = 1e-8, 1e-13
# A limit this near to the value at the origin, beside a typical value, sets no scale.
_NEGLIGIBLE = 1e-6


@dataclass(frozen=True, eq=False)
class _Block:
    """Responses that all have the same multiples of one quantity's magnitudes."""

    rows: Polynomials
    place: int
    factor: float = 1.0
    slack: float = 0.0
    name: int = OBJECTIVE


def in_model(problem: Discrete, unit: Floats, *, with_fixed: bool = False) -> list[Expanded]:
    """The quantities in the free states over their units, and in the controls less their base."""
    size, labels = problem.parts.size, problem.parts.labels
    has_terms = with_fixed | (problem.admissible.lower < problem.admissible.upper)
    states, units = np.zeros(len(problem.lifting), dtype=int), np.zeros(len(problem.lifting))
    states[problem.free], units[problem.free] = 1 + size + np.arange(len(unit)), unit
    variables = np.concatenate([[0], 1 + labels, states])
    factors = np.concatenate([[1.0], has_terms[labels], units])
    return [quantity.substituted(variables, factors, size) for quantity in problem.quantities]


def simplified(quantity: Expanded, model: Model, fields: Ints) -> Expanded:
    """Without repeated rows or operands, and with the equation's energy as the work of its load."""
    rows, (firsts, labels) = quantity.rows, quantity.operands.distinct()
    rows = energy_as_work(model, rows, fields) if rows.size == 1 else rows[rows.distinct()[0]]
    weights = sum_by(labels, quantity.weights, len(firsts))
    used = np.flatnonzero(weights)
    return replace(
        quantity, rows=rows, operands=quantity.operands[firsts[used]], weights=weights[used]
    )


def typical_point(model: Model) -> Floats:
    """A mixture of the controls, and its state."""
    admissible = model.admissible
    control, middle = admissible.mixtures(1)[0], admissible.nearest_zero
    control = control if admissible.usual is None else middle + (control - middle) / WIDE
    found = evaluate(model, control)
    return found.point if found else np.append(np.ones(model.num_states), control)


def responses_of(
    quantities: Sequence[Expanded], limits: Floats, model: Model, typical: Floats
) -> tuple[Responses, Floats]:
    """The responses, and by how much each limit of each constraint may be exceeded."""
    count, tolerances = model.num_controls, np.zeros(limits.shape)
    cases = [quantity for quantity in quantities if not quantity.is_limited]
    worst = [
        [_Block(quantity.rows, quantity.place) for quantity in group]
        for number, group in groupby(cases, lambda quantity: quantity.number)
        if number != OBJECTIVE
    ]
    blocks = [block for group in worst for block in group]
    for quantity in (quantity for quantity in quantities if quantity.is_limited):
        for side in np.flatnonzero(np.isfinite(limits[:, quantity.number])).tolist():
            block, tolerance = _limit(
                quantity, 2 * side - 1, limits[side, quantity.number], typical
            )
            blocks.append(block)
            tolerances[side, quantity.number] = max(tolerances[side, quantity.number], tolerance)

    reach = np.append(np.zeros(model.num_states), np.abs(model.admissible.scale_bounds).max(axis=0))
    operands = Polynomials.stacked(count, [quantity.operands for quantity in quantities])
    units, each = power_of_two(operands.term_sizes(reach)), np.repeat(np.arange(operands.size), 2)
    signed = operands[each].times(np.tile([1, -1], operands.size) / units[each])
    weights = units * np.concatenate([[], *(quantity.weights for quantity in quantities)])
    owners = np.repeat([q.place for q in quantities], [len(q.weights) for q in quantities])
    sizes = [signed.size, *(block.rows.size for block in blocks)]
    entries = [(each[:0], each[:0], 0.0)]
    for block, first in zip(blocks, np.cumsum(sizes), strict=False):
        grid = np.meshgrid(
            first + np.arange(block.rows.size), np.flatnonzero(owners == block.place)
        )
        entries.append((grid[0].ravel(), grid[1].ravel(), block.factor * weights[grid[1].ravel()]))
    counts = [0, *[2] * operands.size, *(sum(b.rows.size for b in group) for group in worst)]
    responses = Responses(
        Polynomials.stacked(count, [signed, *(block.rows for block in blocks)]),
        np.cumsum(counts),
        operands.size,
        np.append(weights * (owners == OBJECTIVE), np.ones(len(worst))),
        from_entries((sum(sizes), len(counts) - 1), *entries),
        np.repeat([0.0, *(block.slack for block in blocks)], sizes),
        np.repeat([True, *(_is_convex(block.rows, model.is_3d) for block in blocks)], sizes),
        np.repeat([OBJECTIVE, *(block.name for block in blocks)], sizes),
    )
    return responses, tolerances


def _limit(quantity: Expanded, sign: int, limit: float, typical: Floats) -> tuple[_Block, float]:
    """`sign·(quantity − limit)` in units of its own size, and its tolerance."""
    if sign < 0 and len(quantity.weights):
        raise ValueError(
            f"The lower limit of {quantity.name} asks for a large abs of w, of either sign. That "
            "is accepted only if w has two values: limit w**2, or two components for its signs."
        )
    constants, terms = quantity(0 * typical), largest(quantity.term_sizes(typical))
    movement = max(largest(quantity(typical) - constants), _NEGLIGIBLE * terms)
    distance = largest(limit - constants)
    size = distance if distance > _NEGLIGIBLE * movement else movement
    tolerance = TOLERANCE * min(size, abs(limit) or np.inf) + _ROUNDING * (terms + abs(limit))
    unit = power_of_two(size)
    rows = quantity.rows.plus(-limit).times(sign / unit)
    return _Block(rows, quantity.place, 1 / unit, tolerance / unit, quantity.number), tolerance


def _is_convex(rows: Polynomials, is_3d: bool) -> bool:
    """Whether all are: their Hessians make one block-diagonal matrix."""
    squares = rows.only(rows.degrees > 1)
    if np.any(squares.degrees > 2) or not len(squares.row):
        return not len(squares.row)
    keys = squares.row * (squares.factors.max() + 1) + squares.factors[1:]
    keys, (first, second) = np.unique(keys, return_inverse=True)
    half = from_entries((len(keys),) * 2, (first, second, squares.coefficients))
    return is_positive_definite(sp.csr_array(half + half.T), INDEFINITENESS / 2, is_3d)

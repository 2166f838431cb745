"""Turn a problem's quantities into the responses of its model."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from itertools import groupby

import numpy as np
import scipy.sparse as sp

from dolfinx_mcc.backends.factor import is_positive_definite
from dolfinx_mcc.equation.evaluation import evaluate
from dolfinx_mcc.fem.assembling.quantities import OBJECTIVE, Expanded
from dolfinx_mcc.fem.modelling.export import Discrete
from dolfinx_mcc.fem.modelling.tolerances import ROUNDING, Scales
from dolfinx_mcc.model import Floats, Ints, Model, Polynomials, Responses
from dolfinx_mcc.model.admissible import WIDE
from dolfinx_mcc.model.arrays import from_entries, power_of_two, sum_by
from dolfinx_mcc.model.cubic import energy_as_work
from dolfinx_mcc.model.responses import INDEFINITENESS


@dataclass(frozen=True, eq=False)
class Block:
    """The responses of one quantity, or of one of its limits.

    Attributes:
        place: The quantity's place in the statement.
        factors: Each row's multiple of the quantity's magnitudes.
        slack: As in `Responses`, like `rounding`.
        name: The number of the constraint.
    """

    rows: Polynomials
    place: int
    factors: Floats | float = 1.0
    slack: Floats | float = 0.0
    rounding: Floats | float = 0.0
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
    """A quantity with only its needed rows and operands, and an energy as the load's work."""
    rows, (firsts, labels) = quantity.rows[quantity.needed], quantity.operands.distinct()
    rows = energy_as_work(model, rows, fields) if quantity.rows.size == rows.size == 1 else rows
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


def stated_point(problem: Discrete, model: Model, point: Floats) -> tuple[Floats, Floats]:
    """A point of the model as the user's values of all degrees of freedom and of all sites."""
    state, control = np.split(point, [model.num_states])
    dofs = problem.all_dofs(model.frame.stated_state(state)[model.probes])
    return dofs, model.frame.stated_control(control)[problem.parts.labels]


def limits_of(
    problem: Discrete,
    quantities: Sequence[Expanded],
    needed: Sequence[Ints],
    model: Model,
    typical: Floats,
) -> list[Block]:
    """A block for each finite limit, from the simplified quantities and the rows that they keep."""
    (state, control), (origin, base) = stated_point(problem, model, typical), problem.anchor
    step = np.append(state - origin, control - base)
    # A state that vanishes at one node is still rounded like its neighbours.
    reach = np.append(problem.forms.largest_nearby(state - origin), np.abs(control - base))
    blocks = []
    for stated, own, rows in zip(problem.quantities, quantities, needed, strict=True):
        if not own.is_limited:
            continue
        slopes = abs(stated.rows[rows].jacobian(step)) @ reach
        of_magnitudes = stated.weights @ stated.operands.term_sizes(step)
        scales = Scales(own(0 * typical), own(typical), slopes + of_magnitudes)
        for sign, limit in zip((-1, 1), problem.limits[:, own.number], strict=True):
            if np.isfinite(limit) and own.rows.size:
                blocks.append(_limit(own, sign, limit, scales, own.term_sizes(typical)))
    return blocks


def responses_of(
    quantities: Sequence[Expanded], model: Model, limits: Sequence[Block] = ()
) -> Responses:
    """The magnitudes and the worst cases of some quantities, and then their limits."""
    count = model.num_controls
    cases = [quantity for quantity in quantities if not quantity.is_limited]
    worst = [
        [Block(quantity.rows, quantity.place) for quantity in group]
        for number, group in groupby(cases, lambda quantity: quantity.number)
        if number != OBJECTIVE
    ]
    blocks = [*(block for group in worst for block in group), *limits]

    reach = np.append(np.zeros(model.num_states), np.abs(model.admissible.scale_bounds).max(axis=0))
    operands = Polynomials.stacked(count, [quantity.operands for quantity in quantities])
    units, each = power_of_two(operands.term_sizes(reach)), np.repeat(np.arange(operands.size), 2)
    signed = operands[each].times(np.tile([1, -1], operands.size) / units[each])
    weights = units * np.concatenate([[], *(quantity.weights for quantity in quantities)])
    owners = np.repeat([q.place for q in quantities], [len(q.weights) for q in quantities])
    sizes = [signed.size, *(block.rows.size for block in blocks)]
    entries = [(each[:0], each[:0], weights[:0])]
    for block, first in zip(blocks, np.cumsum(sizes), strict=False):
        grid = np.meshgrid(
            first + np.arange(block.rows.size), np.flatnonzero(owners == block.place)
        )
        entries.append(
            (grid[0].ravel(), grid[1].ravel(), np.ravel(block.factors * weights[grid[1]]))
        )
    counts = [0, *[2] * operands.size, *(sum(b.rows.size for b in group) for group in worst)]

    def by_row(values: Iterable[Floats | float]) -> Floats:
        return np.concatenate([*map(np.broadcast_to, [0.0, *values], sizes)])

    return Responses(
        Polynomials.stacked(count, [signed, *(block.rows for block in blocks)]),
        np.cumsum(counts),
        operands.size,
        np.append(weights * (owners == OBJECTIVE), np.ones(len(worst))),
        from_entries((sum(sizes), len(counts) - 1), *entries),
        by_row(block.slack for block in blocks),
        np.repeat([True, *(_is_convex(block.rows, model.is_3d) for block in blocks)], sizes),
        np.repeat([OBJECTIVE, *(block.name for block in blocks)], sizes),
        by_row(block.rounding for block in blocks),
    )


def _limit(quantity: Expanded, sign: int, limit: float, scales: Scales, terms: Floats) -> Block:
    """`sign·(quantity − limit)`, with each row in a unit of its own size."""
    if sign < 0 and len(quantity.weights):
        raise ValueError(
            f"The lower limit of {quantity.name} asks for a large abs of w, of either sign. That "
            "is accepted only if w has two values: limit w**2, or two components for its signs."
        )
    # A row whose limit is near its origin by chance would outweigh the others.
    size = scales.size(limit)
    unit = power_of_two(np.maximum(size, np.minimum(scales.change, np.median(size))))
    # The square of a small difference has far larger terms than DOLFINx, which subtracts first.
    rounding = ROUNDING * np.maximum(terms - scales.sensitivity - np.abs(scales.at_origin), 0)
    rows, slack = quantity.rows.plus(-limit).times(sign / unit), scales.tolerance(limit) + rounding
    return Block(rows, quantity.place, 1 / unit, slack / unit, rounding / unit, quantity.number)


def _is_convex(rows: Polynomials, is_3d: bool) -> bool:
    """Whether all are: their Hessians make one block-diagonal matrix."""
    squares = rows.only(rows.degrees > 1)
    if np.any(squares.degrees > 2) or not len(squares.row):
        return not len(squares.row)
    keys = squares.row * (squares.factors.max() + 1) + squares.factors[1:]
    keys, (first, second) = np.unique(keys, return_inverse=True)
    half = from_entries((len(keys),) * 2, (first, second, squares.coefficients))
    return is_positive_definite(sp.csr_array(half + half.T), INDEFINITENESS / 2, is_3d)

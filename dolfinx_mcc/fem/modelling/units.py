"""Equilibration: a unit for each field and its equations, so that no test compares across units.

A *field* is one component of one state. Fields of about one size keep the user's common unit.
"""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import breadth_first_order, connected_components

from dolfinx_mcc.equation.evaluation import Evaluation, evaluate
from dolfinx_mcc.model import Floats, Ints, Model
from dolfinx_mcc.model.arrays import entries_of, maxima_by, power_of_two, row_maxima, scale_rows

# Sizes within this factor count as equal.
_ALIKE = 32.0
# No field counts as smaller than its rounding error over this.
_RESOLVED = 1e-11
_SWEEPS = 30
# Units that differ less than this from the balanced ones cannot spoil the operator.
_FAR = 1e6


def balanced(model: Model, fields: Ints) -> Model:
    """The model in units that balance the blocks of its operator, so that it can be solved."""
    if np.ptp(fields) == 0:
        return model
    of_rows, of_columns = _ruiz(_blocks(model, model.admissible.first_guess, fields))
    if max(scales.max() / scales.min() for scales in (of_rows, of_columns)) < _ALIKE**2:
        return model
    unit = power_of_two(of_columns)
    return model.scaled(unit[fields], (power_of_two(of_columns / of_rows) / unit)[fields])


def units(reference: Evaluation, origin: Floats, fields: Ints) -> tuple[Floats, Floats]:
    """The unit of each state, and of each equation, for states that count from the user's origin.

    An equation is multiplied by the unit of its field, which keeps a symmetric operator symmetric.
    It also gets the weight that makes the operator so, or else the one that has balanced it.
    """
    model, frame = reference.model, reference.model.frame
    if np.ptp(fields) == 0:
        return np.ones(len(fields)), np.ones(len(fields))
    unit = _relative_sizes(reference, origin, fields)
    if np.any(unit != 1) or not _distances(reference, origin, fields).all():
        # At a bound, one field may vanish, and another be huge in a void.
        reference = evaluate(model, model.admissible.mixtures(1)[0]) or reference
        unit = _relative_sizes(reference, origin, fields)
    blocks = _blocks(model, reference.control, fields).tocoo()
    in_users_units = blocks.data * _by_field(frame.equation_unit, fields)[blocks.row]
    in_users_units /= _by_field(frame.unit, fields)[blocks.col]
    weights = _symmetrising(
        reference, sp.csr_array((in_users_units, blocks.coords), blocks.shape), fields
    )
    if weights is None:
        weights = 1 / _unless_alike(_by_field(frame.unit * frame.equation_unit, fields))
    of_rows = unit * weights
    entries = of_rows[blocks.row] * in_users_units * unit[blocks.col]
    system = connected_components(blocks, connection="strong")[1]
    is_own = system[blocks.row] == system[blocks.col]
    sizes = maxima_by(system[blocks.row[is_own]], entries[is_own], system.max() + 1)
    found = unit[fields], (_unless_alike(sizes)[system] / of_rows)[fields]
    # A field that drifts in a void may be so large that in its units the operator looks singular.
    changes = found[0] / frame.unit, found[1] / frame.equation_unit
    if changes[0].max() > _FAR * changes[0].min() and not evaluate(
        model.scaled(*changes), reference.control
    ):
        return frame.unit + 0 * found[0], frame.equation_unit + 0 * found[0]
    return found


def _symmetrising(evaluation: Evaluation, blocks: sp.csr_array, fields: Ints) -> Floats | None:
    """Factors of each field's equations, not all 1, that make the user's operator symmetric."""
    weights, both_ways = np.full(blocks.shape[0], np.nan), blocks * (blocks.T > 0)
    for root in range(len(weights)):
        if np.isnan(weights[root]):
            order, parents = breadth_first_order(both_ways, root)
            weights[root] = 1.0
            for field, parent in zip(order[1:], parents[order[1:]], strict=True):
                weights[field] = weights[parent] * blocks[parent, field] / blocks[field, parent]
    if np.allclose(weights, 1, 1e-14, 0):
        return None
    model, frame = evaluation.model, evaluation.model.frame
    operator = model.linearised(evaluation.control[model.product_control])
    operator = scale_rows(operator, weights[fields] * frame.unit * frame.equation_unit)
    rows, columns, skew = entries_of(sp.csr_array(operator - operator.T))
    sizes = np.sqrt(row_maxima(operator))
    return weights if np.all(np.abs(skew) <= 1e-13 * sizes[rows] * sizes[columns]) else None


def _relative_sizes(evaluation: Evaluation, origin: Floats, fields: Ints) -> Floats:
    frame = evaluation.model.frame
    sizes = _distances(evaluation, origin, fields)
    errors = maxima_by(fields, frame.unit * evaluation.state_error)
    if not sizes.any():
        return np.ones(len(sizes))
    resolved = max(_RESOLVED, np.min(errors[sizes > 0] / sizes[sizes > 0]))
    return _unless_alike(np.maximum(sizes, errors / resolved))


def _distances(evaluation: Evaluation, origin: Floats, fields: Ints) -> Floats:
    return maxima_by(fields, np.abs(evaluation.model.frame.stated_state(evaluation.state) - origin))


def _unless_alike(sizes: Floats) -> Floats:
    """Each size over the largest as a power of two, or 1 if that is near to it or zero."""
    ratios = sizes / (sizes.max() or 1.0)
    return np.where(ratios * _ALIKE >= 1, 1.0, power_of_two(ratios))


def _by_field(values: Floats | float, fields: Ints) -> Floats:
    return maxima_by(fields, np.broadcast_to(values, len(fields)))


def _blocks(model: Model, control: Floats, fields: Ints) -> sp.csr_array:
    """The largest entry of the operator that ties each field's equations to each field."""
    rows, columns, entries = entries_of(model.linearised(control[model.product_control]))
    count = int(fields.max()) + 1
    maxima = maxima_by(fields[rows] * count + fields[columns], np.abs(entries), count**2)
    return sp.csr_array(maxima.reshape(count, count))


def _ruiz(blocks: sp.csr_array) -> tuple[Floats, Floats]:
    """Factors that give each row and each column a largest entry of one, by Ruiz's method."""
    (rows, columns, entries), count = entries_of(blocks), blocks.shape[0]
    diagonal = blocks.diagonal()
    has_diagonal = diagonal > 0
    of_rows = of_columns = np.where(has_diagonal, diagonal, 1.0) ** -0.5
    for sweep in range(_SWEEPS):
        scaled = of_rows[rows] * entries * of_columns[columns]
        # At first only the fields without a block of their own move, such as a pressure.
        power = np.where(has_diagonal, 0.0, 1.0) if sweep == 0 else 0.5
        by_row, by_column = (maxima_by(index, scaled, count) for index in (rows, columns))
        of_rows = of_rows / np.where(by_row > 0, by_row, 1.0) ** power
        of_columns = of_columns / np.where(by_column > 0, by_column, 1.0) ** power
    return of_rows, of_columns

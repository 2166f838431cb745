"""The responses as conditions on the rows.

A limit is `slack − g ≥ 0`. A worst case is `g₀ + max(0, g₁ − g₀, …)`. A magnitude is the greatest
of `a`, `−a` and `a²/max|a|`, of which the last also counts a mixture of both signs. Inside another
response, only that last one is used while the sign is open.
"""

import numpy as np
import scipy.sparse as sp

from dolfinx_mcc.bounds.semidefinite.families import (
    ONE,
    Entries,
    Family,
    combined,
    joined,
    products,
    products_of_rows,
)
from dolfinx_mcc.bounds.semidefinite.lifting import Lifting
from dolfinx_mcc.model import Floats, Ints, Sparse
from dolfinx_mcc.model.arrays import TINY, from_entries, scale_rows, selection, sum_by
from dolfinx_mcc.model.rounding import NESTED_SUM, rounding_matrix
from dolfinx_mcc.settings import settings


def of_responses(lifting: Lifting, scale: float) -> tuple[list[Family], Entries]:
    """The families, and what the objective gains over its scale."""
    responses, weights = lifting.responses, lifting.weights
    count, size = responses.num_magnitudes, len(responses)
    squares, signs = magnitudes(lifting)
    # The squares follow the responses. This matrix has each response with its magnitudes.
    every = joined(lifting.response_entries(), squares.moved(size))
    inner = np.where(signs == 0, size + np.arange(count), 2 * np.arange(count) + (signs < 0))
    whole = sp.eye_array(size, size + count, format="csr")
    whole = sp.csr_array(whole + responses.sums[:, :count] @ selection(inner, size + count))

    priced = np.flatnonzero(responses.prices[:count])
    triples = np.column_stack([2 * priced, 2 * priced + 1, size + priced]).ravel()
    prices = np.repeat(responses.prices[priced] / scale, 3)
    pieces = combined(scale_rows(selection(triples, size + count), -prices), every)
    sizes = np.full(len(priced), 3)
    penalties, thirds = _penalties(pieces, sizes), np.full(len(triples), 1 / 3)
    families = [Family("magnitude", "maximum", triples, pieces, sizes, penalties, thirds)]

    firsts, sizes = responses.starts[count:-1], np.diff(responses.starts[count:]) - 1
    others = np.setdiff1d(np.arange(2 * count, responses.starts[-1]), firsts)
    pieces = combined(sp.csr_array(whole[np.repeat(firsts, sizes)] - whole[others]) / scale, every)
    penalties = settings().penalty_of_responses * _penalties(pieces, sizes := sizes[sizes > 0])
    families.append(Family("worst", "maximum", others, pieces, sizes, penalties, weights[others]))

    limits = np.arange(size)[responses.limits]
    slacks = products(np.arange(len(limits)), [(responses.slack[limits], 0)], ONE)
    pieces = joined(slacks, combined(-whole[limits], every))
    penalties = settings().penalty_of_responses * _penalties(
        pieces, np.ones(len(limits), dtype=int)
    )
    families.append(
        Family("limit", "positive", limits, pieces, None, penalties, weights[limits] / scale)
    )
    return families, combined(from_entries((1, size), (0, firsts, 1 / scale)) @ whole, every)


def magnitudes(lifting: Lifting) -> tuple[Entries, Floats]:
    """`a²/max|a|` rounded down, and the sign of each `a` on the box, or zero for both."""
    responses, variables = lifting.responses, lifting.variables
    each = np.arange(responses.num_magnitudes)
    operands = responses.rows[2 * each]
    shape = len(each), variables.shape[0]
    linear: Sparse = from_entries(shape, (operands.row, operands.factors[2], operands.coefficients))
    forms = sp.csr_array(linear @ variables)
    errors = 4 * rounding_matrix(linear) @ abs(variables).sum(axis=1)
    most, middle = abs(forms).sum(axis=1) * (1 + NESTED_SUM) + TINY, forms[:, [0]].toarray()[:, 0]
    squares = products_of_rows(each, (forms, each), (forms, each), 1 / most)
    signs = np.sign(middle) * (2 * np.abs(middle) >= most * (1 - 1e-9))
    return joined(squares, products(each, [(-errors, 0)], ONE)), signs


def _penalties(entries: Entries, sizes: Ints) -> Floats:
    """For conditions in groups of these sizes, one over the mean square of a group's slopes."""
    group = np.repeat(np.arange(len(sizes)), sizes)
    varies = (entries.first > 0) | (entries.second > 0)
    squares = sum_by(group[entries.condition[varies]], entries.coefficient[varies] ** 2, len(sizes))
    return (sizes / np.where(squares > 1e-24, squares, 1.0))[group]

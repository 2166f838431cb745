"""The compiled steps of the low-rank solver."""

import numpy as np

from dolfinx_mcc.backends.jit import kernel
from dolfinx_mcc.backends.rows import load, plus, store, sums, zero
from dolfinx_mcc.backends.simplex_kernel import onto_simplex
from dolfinx_mcc.model import Floats, Ints

type Matrix = tuple[Ints, Ints, Floats]

_compiled = kernel(fastmath=True, error_model="numpy")


@_compiled
def multiply(matrix: Matrix, block: Floats, out: Floats) -> None:
    """`out = matrix·block`."""
    starts, columns, entries = matrix
    for row in range(len(starts) - 1):
        total = zero(block)
        for entry in range(starts[row], starts[row + 1]):
            total = plus(total, entries[entry], load(block, columns[entry]))
        store(out, row, total)


@_compiled
def pair_products(first: Ints, second: Ints, point: Floats, step: Floats, out: Floats) -> None:
    """Add the coefficients of `t` and `t²` in each pair's product along `point + t·step`."""
    for pair in range(len(first)):
        left, right = load(step, first[pair]), load(step, second[pair])
        linear = plus(
            plus(zero(step), left, load(point, second[pair])), right, load(point, first[pair])
        )
        one, two = sums(linear, plus(zero(step), left, right))
        out[pair, 0] += one
        out[pair, 1] += two


@_compiled
def condition_slopes(matrix: Matrix, pairs: Floats, linear: Floats, quadratic: Floats) -> None:
    """Each condition's coefficients of `t` and `t²`, from those of the pairs in its matrix."""
    rows, columns, entries = matrix
    linear[:] = quadratic[:] = 0
    for entry in range(len(rows)):
        linear[rows[entry]] += entries[entry] * pairs[columns[entry], 0]
        quadratic[rows[entry]] += entries[entry] * pairs[columns[entry], 1]


@_compiled
def project(values: Floats, ends: Ints) -> None:
    """Move multipliers to the nearest valid ones. After the cones, each maximum has an end."""
    for row in range(np.uint64(ends[0]), np.uint64(ends[1])):
        values[row] = max(values[row], 0.0)
    for row in range(ends[1], ends[2], 3):
        a, b, c = values[row], values[row + 1], values[row + 2]
        mean, radius = (a + c) / 2, np.sqrt((a - c) ** 2 / 4 + b * b / 2)
        if mean < radius:
            top = max(mean + radius, 0.0) / 2
            fraction = top / max(radius, 1e-300)
            values[row], values[row + 2] = (
                top + fraction * (a - c) / 2,
                top - fraction * (a - c) / 2,
            )
            values[row + 1] = fraction * b
    for group in range(2, len(ends) - 1):
        onto_simplex(values[ends[group] : ends[group + 1]], 0.0)


@_compiled
def line_search(
    start: tuple[float, float],
    conditions: Floats,
    multipliers: Floats,
    penalties: Floats,
    ends: Ints,
    length: float,
    updated: Floats,
) -> float:
    """The step to a minimum of the augmented Lagrangian.

    Args:
        start: The slope of the whole at the start, and the objective's coefficient of `t²`.
        conditions: Each condition's three coefficients. The first are moved to the end of the step.
        multipliers: The multipliers of the augmented Lagrangian.
        penalties: The penalty of each condition.
        ends: Where each kind of condition ends.
        length: A first guess.
        updated: The multipliers that give that slope. They are replaced by those at the end.
    """
    value, linear, quadratic = conditions[0], conditions[1], conditions[2]
    low, high, low_slope, high_slope = 0.0, -1.0, start[0], 0.0
    of_objective = start[0]
    for row in range(len(value)):
        of_objective += updated[row] * linear[row]
    for attempt in range(30):
        for row in range(len(value)):
            moved = value[row] + length * (linear[row] + length * quadratic[row])
            updated[row] = multipliers[row] - penalties[row] * moved
        project(updated, ends)
        slope = of_objective + 2 * length * start[1]
        for row in range(len(value)):
            slope -= updated[row] * (linear[row] + 2 * length * quadratic[row])
        if abs(slope) <= -0.02 * start[0] or attempt == 29:
            break
        if slope > 0:
            high, high_slope = length, slope
        elif high < 0:
            secant = (
                (length - low) * slope / (low_slope - slope) if slope > low_slope else 4 * length
            )
            low, low_slope, length = length, slope, length + min(secant, 4 * length)
            continue
        else:
            low, low_slope = length, slope
        fraction = low_slope / (low_slope - high_slope)
        length = low + (high - low) * min(max(fraction, 0.05), 0.95)
    for row in range(len(value)):
        value[row] += length * (linear[row] + length * quadratic[row])
    return length


@_compiled
def pair_weights(matrix: Matrix, updated: Floats, cost: Floats, out: Floats) -> None:
    """Each pair's coefficient in the Lagrangian."""
    rows, columns, entries = matrix
    for pair in range(len(out)):
        out[pair] = cost[pair]
    for entry in range(len(rows)):
        out[columns[entry]] -= entries[entry] * updated[rows[entry]]


@_compiled
def gradient(
    graph: tuple[Ints, Ints, Ints], weights: Floats, point: Floats, offset: Floats, out: Floats
) -> None:
    """The Lagrangian's gradient plus an offset, from each row's partners and their pairs."""
    starts, partners, pairs = graph
    for row in range(1, len(starts) - 1):
        total = load(offset, row)
        for entry in range(starts[row], starts[row + 1]):
            total = plus(total, weights[pairs[entry]], load(point, partners[entry]))
        store(out, row, total)


@_compiled
def combine(out: Floats, keep: float, other: Floats, factor: float) -> None:
    """`out = keep·out + factor·other`."""
    flat, more = out.reshape(-1), other.reshape(-1)
    a, b = out.dtype.type(keep), out.dtype.type(factor)
    for index in range(len(flat)):
        flat[index] = a * flat[index] + b * more[index]

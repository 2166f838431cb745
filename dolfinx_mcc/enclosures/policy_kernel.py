"""The compiled step of policy iteration. Each column of a block belongs to one bound."""

import numpy as np

from dolfinx_mcc.backends.jit import kernel
from dolfinx_mcc.model import Floats, Ints

type Intervals = tuple[Floats, Floats, Floats, Floats]


@kernel(inline="always")
def _sort_by(keys: Floats, order: Ints, begin: int, end: int) -> None:
    """Insertion sort of a range. The order for the bound before is nearly right, so it is quick."""
    for position in range(begin + 1, end):
        item = order[position]
        while position > begin and keys[order[position - 1]] > keys[item]:
            order[position] = order[position - 1]
            position -= 1
        order[position] = item


@kernel()
def choose_policy(
    starts: Ints, intervals: Intervals, y: Floats, cost: Floats, control_cost: Floats
) -> tuple[Floats, Floats, Floats]:
    """Minimise `Σ cost·z + control_cost·w` over the envelopes of each control's products.

    With the states `y` given, each `z` lies on its lower envelope if its cost is positive and on
    its upper one otherwise. The sum is then convex in `w`, with one kink per product.

    Args:
        starts: Where the products of each control begin.
        intervals: The bounds of each product's state, then of its control.
        y: The state of each product.
        cost: The cost of each product.
        control_cost: The cost of each control.

    Returns:
        Each control as a fraction of its interval, each `z`, and the derivative of the minimum
        with respect to each `y`, divided by the cost.
    """
    y_lower, y_upper, w_lower, w_upper = intervals
    width = y.shape[1]
    fractions, products, slopes = np.empty(control_cost.shape), np.empty(y.shape), np.empty(y.shape)
    first, last, kinks = np.empty(width), np.empty(width), np.empty(len(y))
    order = np.arange(len(y))
    for control in range(len(starts) - 1):
        begin, end = starts[control], starts[control + 1]
        for j in range(width):
            first[j] = last[j] = control_cost[control, j]
        for k in range(begin, end):
            for j in range(width):
                low, high = cost[k, j] * y_lower[k], cost[k, j] * y_upper[k]
                first[j] += min(low, high)
                last[j] += max(low, high)
        for j in range(width):
            fractions[control, j] = 0.0 if first[j] >= 0 else 1.0
        for k in range(begin, end):
            for j in range(width):
                slopes[k, j] = w_lower[k] if first[j] >= 0 else w_upper[k]
                products[k, j] = slopes[k, j] * y[k, j]

        for j in range(width):
            if not first[j] < 0 < last[j]:
                continue
            for k in range(begin, end):
                span = y_upper[k] - y_lower[k]
                height = (y[k, j] - y_lower[k]) / span if span > 0 else 0.5
                kinks[k] = 1 - height if cost[k, j] > 0 else height
                slopes[k, j] = w_lower[k]
            descent, fraction = -first[j], 0.0
            _sort_by(kinks, order, begin, end)
            for position in range(begin, end):
                k = order[position]
                rise = abs(cost[k, j]) * (y_upper[k] - y_lower[k])
                passed = 1.0 if rise <= descent else descent / rise
                slopes[k, j] = w_lower[k] + passed * (w_upper[k] - w_lower[k])
                fraction, descent = min(max(kinks[k], 0.0), 1.0), descent - rise
                if descent <= 0:
                    break
            fractions[control, j] = fraction
            for k in range(begin, end):
                span = w_upper[k] - w_lower[k]
                near, far = (y_lower[k], y_upper[k]) if cost[k, j] > 0 else (y_upper[k], y_lower[k])
                left = w_lower[k] * y[k, j] + near * fraction * span
                right = w_upper[k] * y[k, j] - far * (1 - fraction) * span
                products[k, j] = max(left, right) if cost[k, j] > 0 else min(left, right)
    return fractions, products, slopes


@kernel()
def least_cell_costs(
    starts: Ints,
    intervals: Intervals,
    controls: tuple[Floats, Floats],
    slopes: Floats,
    cost: Floats,
    control_cost: Floats,
) -> Floats:
    """The least `Σ cost·(z − slope·y) + control_cost·w` over all envelopes."""
    y_lower, y_upper, w_lower, w_upper = intervals
    width = cost.shape[1]
    total, at_lower, at_upper = np.zeros(width), np.empty(width), np.empty(width)
    for control in range(len(starts) - 1):
        for j in range(width):
            at_lower[j] = control_cost[control, j] * controls[0][control]
            at_upper[j] = control_cost[control, j] * controls[1][control]
        for k in range(starts[control], starts[control + 1]):
            for j in range(width):
                low = cost[k, j] * (w_lower[k] - slopes[k, j])
                high = cost[k, j] * (w_upper[k] - slopes[k, j])
                at_lower[j] += min(low * y_lower[k], low * y_upper[k])
                at_upper[j] += min(high * y_lower[k], high * y_upper[k])
        for j in range(width):
            total[j] += min(at_lower[j], at_upper[j])
    return total

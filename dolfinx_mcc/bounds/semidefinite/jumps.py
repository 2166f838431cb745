"""The total variation in the switches.

A binary jump is `(σ − σ')²/4`, and the jumps of a staircase add up over its levels. A continuous
jump `d` is at least `d`, `−d` and `d²/max|d|`.
"""

import numpy as np

from dolfinx_mcc.bounds.semidefinite.families import ONE, Entries, Family, Form, joined, products
from dolfinx_mcc.bounds.semidefinite.lifting import Lifting
from dolfinx_mcc.model import Floats
from dolfinx_mcc.model.arrays import largest
from dolfinx_mcc.model.rounding import EXPRESSION


def variation(lifting: Lifting) -> Entries:
    """A quadratic that is the total variation for binary switches, and otherwise lies below it."""
    if lifting.switches.are_binary:
        return _of_staircases(lifting)
    (jump, most), weight = _jumps(lifting), lifting.model.variation.weight
    return products(np.zeros(len(most), dtype=int), _times(jump, weight / most), jump)


def budget(lifting: Lifting) -> Family:
    """The limit on the total variation."""
    admissible, only = lifting.model.admissible, np.zeros(1, dtype=int)
    limit = products(only, [(admissible.budget + admissible.budget_slack, 0)], ONE)
    entries = joined(limit, variation(lifting).times(-1.0))
    return Family("budget", "positive", only, entries.times(1 / budget_unit(lifting)))


def budget_unit(lifting: Lifting) -> float:
    """About the spread of the total variation."""
    weights = lifting.model.variation.weight
    return float(np.linalg.norm(weights)) * largest(lifting.switches.radius) or 1.0


def continuous(lifting: Lifting, price: float) -> Family:
    """The cost of each jump of a continuous control, as the greatest of its three lower bounds."""
    (jump, most), cost = _jumps(lifting), price * lifting.model.variation.weight
    each = 3 * np.arange(len(most))
    entries = joined(
        products(each, jump, [(cost, 0)]),
        products(each + 1, jump, [(-cost, 0)]),
        products(each + 2, jump, _times(jump, -cost / most)),
    )
    groups = np.full(len(most), 3)
    return Family("jump", "maximum", np.arange(3 * len(most)), entries, groups, typical=1 / 3)


def _of_staircases(lifting: Lifting) -> Entries:
    switches, edges = lifting.switches, lifting.model.variation
    lower, upper = switches.positions
    least, most = map(switches.levels.at, switches.positions)
    apart = np.maximum(least[edges.head] - most[edges.tail], least[edges.tail] - most[edges.head])
    parts = [products(0 * edges.head, [(edges.weight * np.maximum(apart, 0), 0)], ONE)]
    edge, step = np.nonzero(np.ones((len(edges.weight), switches.steps_per_control)))
    for near, far in ((edges.head[edge], edges.tail[edge]), (edges.tail[edge], edges.head[edge])):
        row, level = switches.rows[switches.name(near, step)], switches.first_level[near] + step
        own = row > 0
        row, far, level = row[own], far[own], level[own]
        weight = edges.weight[edge[own]] * (2 * switches.radius[row - 1])
        is_free = (lower[far] < level) & (level <= upper[far])
        far_step = np.where(is_free, level - switches.first_level[far], 0).astype(int)
        other = is_free * switches.rows[switches.name(far, far_step)]
        jump: Form = [(1.0, row), (np.where(level <= upper[far], -1.0, 1.0), other)]
        # An edge between two free switches is met from both of its ends.
        parts.append(products(0 * far, _times(jump, weight / np.where(is_free, 8, 4)), jump))
    return joined(*parts)


def _jumps(lifting: Lifting) -> tuple[Form, Floats]:
    """Each edge's jump of a continuous control, and an upper bound on its size."""
    switches, edges = lifting.switches, lifting.model.variation
    reach, rows, offset = switches.reach, switches.rows[1:], edges.jumps(switches.middle)
    most = (np.abs(offset) + reach[edges.head] + reach[edges.tail]) * (1 + EXPRESSION)
    ends = [(reach[edges.head], rows[edges.head]), (-reach[edges.tail], rows[edges.tail])]
    return [(offset, 0), *ends], np.where(most > 0, most, 1.0)


def _times(form: Form, factor: Floats) -> Form:
    return [(coefficient * factor, row) for coefficient, row in form]

"""Quadratic conditions on the switches that every admissible control satisfies.

- `1 − σ²` is zero for a binary switch, and nonnegative for a continuous one.
- `ζ·(1 ± σ) ≥ 0` for each switch of a constraint. With only `ζ ≥ 0`, a mixture of designs would
  hold it on average.
- A step is on only if the one below is: `(1 − σ)(1 + σ') = 0`.
- Triangles: `1 + ab + bc + ca ≥ 0` for any three of the switches, their negatives and the constant.

Each lifting adds the conditions on its own rows. The factors in front only balance the penalties.
"""

import numpy as np

from dolfinx_mcc.bounds.semidefinite.families import (
    ONE,
    Family,
    Form,
    Literal,
    Product,
    Slack,
    difference,
    products,
)
from dolfinx_mcc.bounds.semidefinite.features import of_features
from dolfinx_mcc.bounds.semidefinite.lifting import Lifting
from dolfinx_mcc.model import Ints, Mask

# The factor of `1 − σ²`, which a proof's first shift and a certificate use.
UNIT = 2.0


def of_switches(lifting: Lifting) -> list[Family]:
    """The conditions of this module but the triangles, and those of a smallest feature."""
    return [_units(lifting), _slacks(lifting), _order(lifting), *of_features(lifting)]


def triangles(lifting: Lifting, names: Ints) -> Family:
    """The triangle inequalities for three signed names in each row."""
    switches = lifting.switches
    rows = switches.rows[np.abs(names)].T
    signs = (np.where(names < 0, -1, 1) * switches.signs[np.abs(names)]).T
    product = Product(0.5, [*map(Literal, rows, signs)], is_even=True)
    return product.family("triangle", np.arange(len(names)))


def has_next(lifting: Lifting) -> Mask:
    """Which switches have a further step of their control above them."""
    return np.append(np.diff(lifting.switches.control) == 0, False)


def exclusive(label: str, names: Ints, off: Form, on: Form) -> Family:
    """The conditions that the product of two forms is zero."""
    return Family(label, "zero", names, products(np.arange(len(names)), off, on).times(0.5))


def _units(lifting: Lifting) -> Family:
    sigma, switches = lifting.sigma, lifting.switches
    entries = difference(sigma - 1, (0, 0), (sigma, sigma)).times(UNIT)
    return Family("unit", "zero" if switches.are_binary else "positive", switches.names, entries)


def _slacks(lifting: Lifting) -> Family:
    switches = lifting.switches
    zeta, sigma = np.repeat(lifting.slack_pairs, 2, axis=1)
    sign = np.tile([1, -1], len(zeta) // 2)
    names = (zeta - lifting.xi[-1]) * len(switches.rows) + switches.names[sigma - 1]
    return Product(0.1, [Slack(zeta), Literal(sigma, sign)]).family("slack", 2 * names + (sign < 0))


def _order(lifting: Lifting) -> Family:
    is_below = has_next(lifting)
    steps, names = lifting.sigma[is_below], lifting.switches.names[is_below]
    return exclusive("order", names, [*ONE, (-1.0, steps)], [*ONE, (1.0, steps + 1)])

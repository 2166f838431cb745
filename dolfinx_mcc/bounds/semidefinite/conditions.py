"""Quadratic conditions that every admissible control satisfies.

- `σ·y = s`, since that is what `s` means.
- `(1 − σ²)·(1, y)(1, y)ᵀ`, that is `[[1 − σ², y − σs], [y − σs, y² − s²]]`, is zero for a binary
  switch and positive semidefinite for a continuous one.
- `y·s' = y'·s` for two values on one cell. For the two parts of a wave, this says that a real
  material absorbs no power.
- `y·y' = s·s'` for two values on the cell of a binary switch. With the last, this conserves the
  power in a lossy material too.
- In place of those four for a compliance: `(1 − σ)·τ = 0`, since a void bears no stress.
- `ζ·(1 ± σ) ≥ 0` for each switch of a constraint. With only `ζ ≥ 0`, a mixture of designs would
  hold it on average.
- A step is on only if the one below is: `(1 − σ)(1 + σ')·(1, y)(1, y)ᵀ = 0`.
- Triangles: `1 + ab + bc + ca ≥ 0` for any three of the switches, their negatives and the constant.

The factors in front of the conditions only balance their penalties.
"""

import numpy as np

from dolfinx_mcc.bounds.semidefinite import neighbours
from dolfinx_mcc.bounds.semidefinite.families import (
    ONE,
    Entries,
    Family,
    Form,
    difference,
    joined,
    products,
)
from dolfinx_mcc.bounds.semidefinite.features import of_features
from dolfinx_mcc.bounds.semidefinite.lifting import Lifting
from dolfinx_mcc.bounds.semidefinite.products import ProductLifting
from dolfinx_mcc.bounds.semidefinite.stresses import StressLifting
from dolfinx_mcc.model import Floats, Ints, Mask
from dolfinx_mcc.model.arrays import maxima_by

# The factors of the families that a proof's shifts use.
UNIT, _PAIR, _BLOCK = 2.0, 0.5, 0.25
# Those of the inequalities that a certificate lists.
SLACK, TRIANGLE = 0.1, 0.5


def shift_directions(lifting: Lifting) -> list[tuple[float, dict[str, Floats | float]]]:
    """For each of a proof's three shifts, the objective's weight and some families' multipliers.

    They add `σ² − 1` for each switch, `s² − y²` for each product, and the objective or the power.
    """
    units: dict[str, Floats | float] = {"unit": 1 / UNIT}
    if not isinstance(lifting, ProductLifting):
        return [(0.0, units), (0.0, neighbours.SHIFT), (1.0, {})]
    squares: dict[str, Floats | float] = {"square": 1 / _squares_factor(lifting)}
    if not lifting.switches.are_binary:
        squares = {"cone": np.tile([0.0, 0.0, 1.0], len(lifting.s))}
    last = (0.0, _power(lifting)) if lifting.has_margin else (1.0, {})
    return [(0.0, units), (0.0, squares), last]


def _power(lifting: ProductLifting) -> dict[str, Floats | float]:
    (first, second), each = lifting.pairs, np.arange(len(lifting.s))
    above, below = lifting.power(first, second), lifting.power(second, first)
    diagonal, is_twin = np.maximum(lifting.power(each, each), 0), first < second
    twins: dict[str, Floats | float] = {"twin": (below - above)[is_twin] / _PAIR}
    if not lifting.switches.are_binary:
        return twins | {"cone": np.outer(diagonal, [0, 0, 1]).ravel()}
    # A block that is too wide for pairs has only the sum of its squares.
    blocks, block = np.unique(lifting.block, return_inverse=True)
    sums = maxima_by(block, diagonal, len(blocks))
    sums[block[first]] = 0
    return twins | {"gram": (above + is_twin * below) / _PAIR, "block": sums / _BLOCK}


def _squares_factor(lifting: Lifting) -> float:
    """The factor in front of the sum of all `y² − s²`."""
    return 0.5 / len(lifting.sigma) ** 0.5


def of_lifting(lifting: Lifting) -> list[Family]:
    """All conditions but the triangles."""
    of_switches = [_units(lifting), _slacks(lifting), _order(lifting), *of_features(lifting)]
    if isinstance(lifting, ProductLifting):
        return [*of_switches, *_definitions(lifting), *_order_of_products(lifting)]
    assert isinstance(lifting, StressLifting)
    count = len(lifting.tau)
    is_off: Form = [*ONE, (-lifting.signs, lifting.switch[:count])]
    voids = products(np.arange(count), is_off, [(1.0, lifting.tau)])
    return [
        *of_switches,
        Family("void", "zero", lifting.names[:count], voids),
        *neighbours.of_neighbours(lifting),
    ]


def margin(lifting: Lifting) -> Entries:
    """A convex form, mostly of `y` where the material is stiff: elsewhere `y` may be very large."""
    if not lifting.has_margin:
        return products(np.zeros(0, dtype=int), ONE, ONE)
    assert isinstance(lifting, ProductLifting)
    model, only = lifting.model, np.zeros(len(lifting.s), dtype=int)
    signs = model.stiffening[model.product_control[lifting.product]]
    stiff: Form = [(0.5, lifting.factor), (signs / 2, lifting.s)]
    return joined(
        products(only, stiff, stiff), products(only, [(0.1, lifting.s)], [(1.0, lifting.s)])
    )


def triangles(lifting: Lifting, names: Ints) -> Family:
    """From three signed names in each row."""
    switches, each = lifting.switches, np.arange(len(names))
    rows = switches.rows[np.abs(names)].T
    signs = (np.where(names < 0, -1, 1) * switches.signs[np.abs(names)]).T
    sides = (products(each, [(signs[k], rows[k])], [(signs[k - 1], rows[k - 1])]) for k in range(3))
    return Family(
        "triangle", "positive", each, joined(products(each, ONE, ONE), *sides).times(TRIANGLE)
    )


def _units(lifting: Lifting) -> Family:
    sigma, switches = lifting.sigma, lifting.switches
    entries = difference(sigma - 1, (0, 0), (sigma, sigma)).times(UNIT)
    return Family("unit", "zero" if switches.are_binary else "positive", switches.names, entries)


def _definitions(lifting: ProductLifting) -> list[Family]:
    sigma, s, y = lifting.switch, lifting.s, lifting.factor
    each, names, switches = np.arange(len(s)), lifting.names, lifting.switches
    first, second = lifting.pairs
    pair_names = names[first].astype(np.int64) * lifting.model.num_products + second - first
    a, b = first[first < second], second[first < second]
    crossed = difference(np.arange(len(a)), (y[a], s[b]), (y[b], s[a])).times(_PAIR)
    found = [
        Family("product", "zero", names, difference(each, (sigma, y), (s, 0))),
        Family("twin", "zero", pair_names[first < second], crossed),
    ]
    if not switches.are_binary:
        entries = joined(
            difference(3 * each, (0, 0), (sigma, sigma)),
            difference(3 * each + 1, (y, 0), (sigma, s)).times(np.sqrt(2)),
            difference(3 * each + 2, (y, y), (s, s)),
        )
        return [
            *found,
            Family("cone", "cone", (3 * names[:, None] + np.arange(3)).ravel(), entries),
        ]
    blocks, block = np.unique(lifting.block, return_inverse=True)
    by_block = difference(block, (y, y), (s, s)).times(_BLOCK)
    # Their sum adds no strength, but its multiplier, which makes the Lagrangian convex, moves fast.
    squares = difference(0 * each, (y, y), (s, s)).times(_squares_factor(lifting))
    if lifting.has_margin:
        gram = difference(np.arange(len(first)), (y[first], y[second]), (s[first], s[second]))
        found.append(Family("gram", "zero", pair_names, gram.times(_PAIR)))
    return [
        *found,
        Family("mixed", "zero", names, difference(each, (y, 0), (sigma, s))),
        Family("block", "zero", blocks, by_block),
        Family("square", "zero", each[:1], squares),
    ]


def _slacks(lifting: Lifting) -> Family:
    switches = lifting.switches
    zeta, sigma = np.repeat(lifting.slack_pairs, 2, axis=1)
    sign = np.tile([1, -1], len(zeta) // 2)
    names = (zeta - lifting.xi[-1]) * len(switches.rows) + switches.names[sigma - 1]
    entries = products(np.arange(len(zeta)), [(SLACK, zeta)], [*ONE, (sign.astype(float), sigma)])
    return Family("slack", "positive", 2 * names + (sign < 0), entries)


def _order(lifting: Lifting) -> Family:
    has_next = _has_next(lifting)
    steps, names = lifting.sigma[has_next], lifting.switches.names[has_next]
    return _exclusive("order", names, [*ONE, (-1.0, steps)], [*ONE, (1.0, steps + 1)])


def _order_of_products(lifting: ProductLifting) -> list[Family]:
    below = np.flatnonzero(_has_next(lifting)[lifting.switch - 1])
    sigma, s, y = lifting.switch[below], lifting.s[below], lifting.factor[below]
    above, names = s + np.bincount(lifting.switch, minlength=1)[sigma], lifting.names[below]
    y_off, y_on = [(1.0, y), (-1.0, s)], [(1.0, y), (1.0, above)]
    return [
        _exclusive("order, off", names, y_off, [*ONE, (1.0, sigma + 1)]),
        _exclusive("order, on", names, [*ONE, (-1.0, sigma)], y_on),
        _exclusive("order, both", names, y_off, y_on),
    ]


def _has_next(lifting: Lifting) -> Mask:
    return np.append(np.diff(lifting.switches.control) == 0, False)


def _exclusive(label: str, names: Ints, off: Form, on: Form) -> Family:
    return Family(label, "zero", names, products(np.arange(len(names)), off, on).times(0.5))

"""Quadratic conditions that every admissible control satisfies.

- `σ·y = s`, since that is what `s` means.
- `(1 − σ²)·(1, y)(1, y)ᵀ`, that is `[[1 − σ², y − σs], [y − σs, y² − s²]]`, is zero for a binary
  switch and positive semidefinite for a continuous one.
- `ζ·(1 ± σ) ≥ 0`. With only `ζ ≥ 0`, a mixture of designs would hold a constraint on average.
- A step is on only if the one below is: `(1 − σ)(1 + σ')·(1, y)(1, y)ᵀ = 0`.
- Triangles: `1 + ab + bc + ca ≥ 0` for any three of the switches, their negatives and the constant.

The factors in front of the conditions only balance their penalties.
"""

import numpy as np

from dolfinx_mcc.bounds.semidefinite.families import ONE, Entries, Family, Form, joined, products
from dolfinx_mcc.bounds.semidefinite.lifting import Lifting
from dolfinx_mcc.model import Ints

UNIT_FACTOR = 2.0


def squares_factor(lifting: Lifting) -> float:
    """That of the sum of all `y² − s²`."""
    return 0.5 / len(lifting.sigma) ** 0.5


def of_lifting(lifting: Lifting) -> list[Family]:
    """All conditions but the triangles."""
    return [*_definitions(lifting), _slacks(lifting), *_order(lifting)]


def triangles(lifting: Lifting, names: Ints) -> Family:
    """From three signed names in each row."""
    switches, each = lifting.switches, np.arange(len(names))
    rows = switches.rows[np.abs(names)].T
    signs = (np.where(names < 0, -1, 1) * switches.signs[np.abs(names)]).T
    sides = (products(each, [(signs[k], rows[k])], [(signs[k - 1], rows[k - 1])]) for k in range(3))
    return Family("triangle", "positive", each, joined(products(each, ONE, ONE), *sides).times(0.5))


def _difference(
    condition: Ints, plus: tuple[Ints | int, ...], minus: tuple[Ints | int, ...]
) -> Entries:
    """One product of two rows, less another."""
    first = products(condition, [(1.0, plus[0])], [(1.0, plus[1])])
    return joined(first, products(condition, [(-1.0, minus[0])], [(1.0, minus[1])]))


def _definitions(lifting: Lifting) -> list[Family]:
    sigma, s, y = lifting.switch, lifting.s, lifting.factor
    each, names, switches = np.arange(len(s)), lifting.names, lifting.switches
    units = _difference(lifting.sigma - 1, (0, 0), (lifting.sigma, lifting.sigma)).times(
        UNIT_FACTOR
    )
    found = [
        Family("product", "zero", names, _difference(each, (sigma, y), (s, 0))),
        Family("unit", "zero" if switches.are_binary else "positive", switches.names, units),
    ]
    if not switches.are_binary:
        entries = joined(
            _difference(3 * each, (0, 0), (sigma, sigma)),
            _difference(3 * each + 1, (y, 0), (sigma, s)).times(np.sqrt(2)),
            _difference(3 * each + 2, (y, y), (s, s)),
        )
        return [
            *found,
            Family("cone", "cone", (3 * names[:, None] + np.arange(3)).ravel(), entries),
        ]
    # One sum of all `y² − s²` is nearly as strong as each alone, and far easier to make convex.
    squares = _difference(0 * each, (y, y), (s, s)).times(squares_factor(lifting))
    mixed = Family("mixed", "zero", names, _difference(each, (y, 0), (sigma, s)))
    return [*found, mixed, Family("square", "zero", each[:1], squares)]


def _slacks(lifting: Lifting) -> Family:
    switches = lifting.switches
    zeta, sigma, sign = (a.ravel() for a in np.meshgrid(lifting.zeta, lifting.sigma, [1, -1]))
    names = (zeta - lifting.xi[-1]) * len(switches.rows) + switches.names[sigma - 1]
    entries = products(np.arange(len(zeta)), [(0.1, zeta)], [*ONE, (sign.astype(float), sigma)])
    return Family("slack", "positive", 2 * names + (sign < 0), entries)


def _order(lifting: Lifting) -> list[Family]:
    switches = lifting.switches
    has_next = np.append(np.diff(switches.control) == 0, False)
    below = np.flatnonzero(has_next[lifting.switch - 1])
    sigma, s, y = lifting.switch[below], lifting.s[below], lifting.factor[below]
    above = s + np.bincount(lifting.switch, minlength=1)[sigma]

    def family(label: str, names: Ints, off: Form, on: Form) -> Family:
        return Family(label, "zero", names, products(np.arange(len(names)), off, on).times(0.5))

    steps, names = lifting.sigma[has_next], lifting.names[below]
    y_off, y_on = [(1.0, y), (-1.0, s)], [(1.0, y), (1.0, above)]
    return [
        family("order", switches.names[has_next], [*ONE, (-1.0, steps)], [*ONE, (1.0, steps + 1)]),
        family("order, off", names, y_off, [*ONE, (1.0, sigma + 1)]),
        family("order, on", names, [*ONE, (-1.0, sigma)], y_on),
        family("order, both", names, y_off, y_on),
    ]

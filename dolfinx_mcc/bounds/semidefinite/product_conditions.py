"""Quadratic conditions on the products `s = σ·y` that every admissible control satisfies.

- `σ·y = s`, since that is what `s` means.
- `(1 − σ²)·(1, y)(1, y)ᵀ`, that is `[[1 − σ², y − σs], [y − σs, y² − s²]]`, is zero for a binary
  switch and positive semidefinite for a continuous one.
- `y·s' = y'·s` for two values on one cell. For the two parts of a wave, this says that a real
  material absorbs no power.
- `y·y' = s·s'` for two values on the cell of a binary switch. With the last, this conserves the
  power in a lossy material too.
- A step is on only if the one below is: `(1 − σ)(1 + σ')·(1, y)(1, y)ᵀ = 0`.

The factors in front of the conditions only balance their penalties.
"""

from typing import TYPE_CHECKING

import numpy as np

from dolfinx_mcc.bounds.semidefinite.conditions import exclusive, has_next
from dolfinx_mcc.bounds.semidefinite.families import ONE, Family, Multipliers, difference, joined
from dolfinx_mcc.model.arrays import maxima_by

if TYPE_CHECKING:
    from dolfinx_mcc.bounds.semidefinite.products import ProductLifting

_PAIR, _BLOCK = 0.5, 0.25


def squares(lifting: "ProductLifting") -> Multipliers:
    """The multipliers that add `s² − y²` for each product to the Lagrangian."""
    if lifting.switches.are_binary:
        return {"square": 1 / _squares_factor(lifting)}
    return {"cone": np.tile([0.0, 0.0, 1.0], len(lifting.s))}


def power(lifting: "ProductLifting") -> Multipliers:
    """The multipliers that add the conservation of power to the Lagrangian."""
    (first, second), each = lifting.pairs, np.arange(len(lifting.s))
    above, below = lifting.power(first, second), lifting.power(second, first)
    diagonal, is_twin = np.maximum(lifting.power(each, each), 0), first < second
    twins: Multipliers = {"twin": (below - above)[is_twin] / _PAIR}
    if not lifting.switches.are_binary:
        return twins | {"cone": np.outer(diagonal, [0, 0, 1]).ravel()}
    # A block that is too wide for pairs has only the sum of its squares.
    blocks, block = np.unique(lifting.block, return_inverse=True)
    sums = maxima_by(block, diagonal, len(blocks))
    sums[block[first]] = 0
    return twins | {"gram": (above + is_twin * below) / _PAIR, "block": sums / _BLOCK}


def _squares_factor(lifting: "ProductLifting") -> float:
    """The factor in front of the sum of all `y² − s²`."""
    return 0.5 / len(lifting.sigma) ** 0.5


def definitions(lifting: "ProductLifting") -> list[Family]:
    """The conditions that say what each product is."""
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
    if lifting.is_perturbed:
        gram = difference(np.arange(len(first)), (y[first], y[second]), (s[first], s[second]))
        found.append(Family("gram", "zero", pair_names, gram.times(_PAIR)))
    return [
        *found,
        Family("mixed", "zero", names, difference(each, (y, 0), (sigma, s))),
        Family("block", "zero", blocks, by_block),
        Family("square", "zero", each[:1], squares),
    ]


def order(lifting: "ProductLifting") -> list[Family]:
    """The conditions that a staircase's order puts on its products."""
    below = np.flatnonzero(has_next(lifting)[lifting.switch - 1])
    sigma, s, y = lifting.switch[below], lifting.s[below], lifting.factor[below]
    above, names = s + np.bincount(lifting.switch, minlength=1)[sigma], lifting.names[below]
    y_off, y_on = [(1.0, y), (-1.0, s)], [(1.0, y), (1.0, above)]
    return [
        exclusive("order, off", names, y_off, [*ONE, (1.0, sigma + 1)]),
        exclusive("order, on", names, [*ONE, (-1.0, sigma)], y_on),
        exclusive("order, both", names, y_off, y_on),
    ]

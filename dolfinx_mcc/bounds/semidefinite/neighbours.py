"""Rows for the products `π = σσ'` of neighbouring switches, in the lifting of a compliance.

A void bears no stress, whatever its neighbours are: `(1 − σ)·τ·σ' = 0`. Without that, a stress may
vary with its neighbours as if its own cell were always solid, which costs too little energy. The
other conditions say what `π` is. They are a part of the second level of Lasserre's hierarchy.
"""

from typing import TYPE_CHECKING

import numpy as np
import scipy.sparse as sp

from dolfinx_mcc.bounds.semidefinite.families import Family, Multipliers, difference
from dolfinx_mcc.model.arrays import selection

if TYPE_CHECKING:
    from dolfinx_mcc.bounds.semidefinite.stresses import StressLifting

# The factors only balance the penalties.
_UNIT, _PRODUCT, _VOID, _CORNER = 0.5, 0.3, 0.5, 0.15
# The multipliers with which a proof's second shift adds `5·(π² − 1)`.
SHIFT: Multipliers = {"pair, unit": 5 / _UNIT}


def of_neighbours(lifting: "StressLifting") -> list[Family]:
    """All conditions on the products."""
    rows, names, each = lifting.pi, lifting.pair_names, np.arange(len(lifting.pi))
    first, second = lifting.neighbours
    # Each product is met from both of its ends.
    near, far, pi = np.append(first, second), np.append(second, first), np.tile(rows, 2)
    ends, both = np.append(2 * names, 2 * names + 1), np.arange(len(pi))
    at = selection(near, lifting.size)
    end, stress = (
        (at @ selection(lifting.switch[: len(lifting.tau)], lifting.size).T).tocoo().coords
    )
    tau, count = lifting.tau[stress], np.arange(len(end))
    voids = difference(count, (tau, far[end]), (tau, pi[end]), lifting.signs[stress])
    a, b = sp.triu(at @ at.T, 1).tocoo().coords
    keys, corners = (ends[a] << 31) + ends[b], np.arange(len(a))
    return [
        Family("pair, unit", "zero", names, difference(each, (0, 0), (rows, rows)).times(_UNIT)),
        Family("pair", "zero", names, difference(each, (first, second), (rows, 0)).times(_PRODUCT)),
        Family("pair, end", "zero", ends, difference(both, (far, 0), (pi, near)).times(_PRODUCT)),
        Family("pair, void", "zero", (ends[end] << 31) + lifting.names[stress], voids.times(_VOID)),
        Family(
            "corner",
            "zero",
            keys,
            difference(corners, (far[a], far[b]), (pi[a], pi[b])).times(_CORNER),
        ),
        Family(
            "corner, odd",
            "zero",
            keys,
            difference(corners, (pi[a], far[b]), (pi[b], far[a])).times(_CORNER),
        ),
    ]

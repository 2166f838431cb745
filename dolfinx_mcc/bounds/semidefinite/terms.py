"""A lifted problem as sums of products of two rows.

With `X` for the products of all pairs of rows, the objective is `cost·X`, and each condition is a
row of `matrix·X`.
"""

from copy import copy

import numpy as np
import scipy.sparse as sp

from dolfinx_mcc.bounds.semidefinite import conditions, jumps
from dolfinx_mcc.bounds.semidefinite.families import KINDS, ONE, Entries, joined, products
from dolfinx_mcc.bounds.semidefinite.lifting import Lifting
from dolfinx_mcc.bounds.semidefinite.responses import of_responses
from dolfinx_mcc.model import Floats, Ints, Sparse
from dolfinx_mcc.model.arrays import scale_rows
from dolfinx_mcc.model.rounding import of_operations


class BaseTerms:
    """All terms but the triangles, which change while the box stays the same."""

    def __init__(self, lifting: Lifting, scale: float) -> None:
        self.lifting, self.scale = lifting, scale
        model, only = lifting.model, np.zeros(1, dtype=int)
        self.families = [*conditions.of_switches(lifting), *lifting.families()]
        smooth, self.cost_error = (_entries(matrix / scale) for matrix in lifting.objective())
        # The constant's pair is always there, and so is the first.
        parts = [smooth, products(only, [(0.0, 0)], ONE)]
        if model.alpha and lifting.switches.are_binary:
            parts.append(jumps.variation(lifting).times(model.alpha / scale))
        elif model.alpha:
            self.families.append(jumps.continuous(lifting, model.alpha / scale))
        if model.admissible.budget < np.inf:
            self.families.append(jumps.budget(lifting))
        if lifting.responses:
            families, first_cases = of_responses(lifting, scale)
            self.families, parts = [*self.families, *families], [*parts, first_cases]
        self.cost, self.perturbation = joined(*parts), lifting.perturbation()


class Terms:
    """The objective over its scale, and all conditions in the order of `KINDS`.

    Attributes:
        first: With `second`, the two rows of each pair.
        cost: The objective's coefficient of each pair.
        perturbation: Likewise for the form that the solver subtracts from it.
        matrix: The conditions' coefficients of each pair.
        ends: Where the conditions of each kind end.
        groups: Where the maxima begin, and where each ends.
        penalties: Each condition's factor of the solver's penalty.
        typical: Multipliers to start from.
        places: Where the conditions of each family are, by label.
        names: The conditions' names, by the label of their family.
        products: The families that are stated in the checker's form, by label.
    """

    def __init__(self, base: BaseTerms, triangles: Ints) -> None:
        self.lifting, self.scale, size = base.lifting, base.scale, base.lifting.size
        self.triangles = triangles
        families = [*base.families, conditions.triangles(self.lifting, triangles)]
        families.sort(key=lambda family: KINDS.index(family.kind))
        starts = np.cumsum([0, *(len(family.names) for family in families)])
        self.places = {f.label: slice(*starts[n : n + 2]) for n, f in enumerate(families)}
        self.names = {family.label: family.names for family in families}
        self.products = {family.label: family.product for family in families if family.product}
        self.ends = np.cumsum([sum(len(f.names) for f in families if f.kind == k) for k in KINDS])

        sizes = [family.groups for family in families if family.groups is not None]
        self.groups = np.cumsum(np.concatenate([self.ends[2:3], *sizes]))
        self.penalties, self.typical = (
            np.concatenate([np.broadcast_to(getattr(f, name), len(f.names)) for f in families])
            for name in ("penalty", "typical")
        )

        # The objective, its error and the perturbation are three further rows.
        parts = [
            *(family.entries for family in families),
            base.cost,
            base.cost_error,
            base.perturbation,
        ]
        offsets = np.append(starts, starts[-1] + np.array([1, 2]))
        row, first, second, values = joined(*map(Entries.moved, parts, offsets))
        keys = np.minimum(first, second).astype(np.int64) * size + np.maximum(first, second)
        keys, pair = np.unique(keys, return_inverse=True)
        self.first, self.second = np.divmod(keys, size)
        shape = (starts[-1] + 3, len(keys))
        whole = sp.csr_array((values, (row, pair)), shape=shape)
        self.matrix, (self.cost, self._cost_error, self.perturbation) = (
            whole[:-3],
            whole[-3:].toarray(),
        )
        self._sizes = sp.csr_array((np.abs(values), (row, pair)), shape=shape)[:-2]
        self._counts = np.bincount(pair)

    @property
    def curvature(self) -> Floats:
        """The cost, with that of the responses at their typical multipliers."""
        return self.cost - self.of_responses @ self.matrix if self.lifting.responses else self.cost

    @property
    def of_responses(self) -> Floats:
        """The typical multipliers of the limits and the worst cases, and zero for the others."""
        multipliers = np.zeros(len(self.typical))
        for label in self.places.keys() & {"limit", "worst"}:
            multipliers[self.places[label]] = self.typical[self.places[label]]
        return multipliers

    def without_objective(self) -> "Terms":
        """The conditions without objective or maxima. Any bound above zero proves them empty."""
        terms, kept = copy(self), 1.0 * (np.arange(self.ends[-1]) < self.ends[2])
        terms.cost, terms._cost_error = 0 * self.cost, 0 * self.cost  # noqa: SLF001
        terms.matrix = scale_rows(self.matrix, kept)
        terms._sizes = scale_rows(self._sizes, np.append(kept, 0.0))  # noqa: SLF001
        return terms

    def lagrangian(self, weight: float, multipliers: Floats, further: int) -> tuple[Floats, Floats]:
        """Each pair's coefficient in `weight·objective − multipliers·conditions`, and its error.

        The error also covers so many further operations on the coefficient.
        """
        sizes = self._sizes.T @ np.append(np.abs(multipliers), weight)
        error = of_operations(self._counts + further + 16) * sizes + 2 * weight * self._cost_error
        return weight * self.cost - self.matrix.T @ multipliers, error

    def symmetric(self, coefficients: Floats) -> Sparse:
        """The matrix of the quadratic form with these coefficients of the pairs."""
        shape = (self.lifting.size,) * 2
        half = sp.csr_array((coefficients / 2, (self.first, self.second)), shape=shape)
        return sp.csr_array(half + half.T)


def _entries(form: Sparse) -> Entries:
    listed = form.tocoo()
    return Entries(0 * listed.row, listed.row, listed.col, listed.data)

"""The worst cases in the objective, and the limits that are not linear in the control alone.

A *response* `g` is a polynomial in the state and the control, plus any multiples of maxima:

    g = rows(x, w) + sums·t,        t_m = max of some responses.

The objective gains `prices·t`. Each response that belongs to no maximum is a *limit* `g ≤ 0`. A
*magnitude* `|a(w)|` is the maximum of `a` and `−a`, and only magnitudes are added to responses.

Any nonnegative *weights* whose sum over each maximum is its price put the responses into a
Lagrangian. That is all that a bound or a local solver has to know of them.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
import scipy.sparse as sp

from dolfinx_mcc.model.arrays import Floats, Ints, Mask, Sparse, sum_by
from dolfinx_mcc.model.box import Box
from dolfinx_mcc.model.polynomials import Polynomials

# How far from semidefinite rounding may leave a convex response, relative to its diagonal.
INDEFINITENESS = 1e-12


@dataclass(frozen=True, eq=False)
class Responses:
    """The responses of this module's docstring. Magnitudes come first, and limits last.

    Attributes:
        rows: The polynomials. Those of limits are in units of their own size.
        starts: The first response of each maximum, and then the first limit.
        num_magnitudes: How many of the maxima are.
        slack: A bound must hold for designs that exceed each limit by this. Zero for the others.
        is_convex: Whether each row is.
        names: For each limit, the number of the user's constraint.
        rounding: The part of the slack that pays for the rows' own rounding. No design may use it.
    """

    rows: Polynomials
    starts: Ints
    num_magnitudes: int
    prices: Floats
    sums: Sparse
    slack: Floats
    is_convex: Mask
    names: Ints
    rounding: Floats | float = 0.0

    @classmethod
    def none(cls) -> Self:
        """For a problem without any."""
        empty, rows = np.zeros(0), Polynomials.of(0, 0)
        return cls(
            rows, np.zeros(1, int), 0, empty, sp.csr_array((0, 0)), empty, empty > 0, rows.row
        )

    def __len__(self) -> int:
        return self.rows.size

    @property
    def limits(self) -> slice:
        """Where those are."""
        return slice(int(self.starts[-1]), None)

    @property
    def has_limits(self) -> bool:
        """Whether a control may fail by its responses."""
        return bool(self.starts[-1] < len(self))

    @property
    def has_worst_cases(self) -> bool:
        """Whether the objective may be less than the model's quadratic and its variation."""
        return len(self.prices) > self.num_magnitudes

    @property
    def are_affine(self) -> bool:
        """Whether all rows are."""
        return not np.any(self.rows.degrees > 1)

    @cached_property
    def tolerance(self) -> Floats:
        """By how much a design may exceed each limit."""
        return self.slack - self.rounding

    @cached_property
    def maximum(self) -> Ints:
        """For each response before the limits, the maximum that it belongs to."""
        return np.repeat(np.arange(len(self.prices)), np.diff(self.starts))

    def __call__(self, point: Floats) -> Floats:
        """The value of each at `(x, w)`."""
        values = self.rows(point)
        return values + self.sums @ self.maxima(values) if self.sums.nnz else values

    def maxima(self, values: Floats) -> Floats:
        """`t`."""
        return np.maximum.reduceat(values[: self.starts[-1]], self.starts[:-1])

    def cost(self, values: Floats) -> float:
        """What the maxima add to the objective."""
        return float(self.prices @ self.maxima(values))

    def excess(self, values: Floats) -> float:
        """The most by which a limit is exceeded beyond its tolerance. Positive only if one is."""
        return float(np.max((values - self.tolerance)[self.limits], initial=-np.inf))

    def active_weights(self, values: Floats, of_limits: Floats | float = 0.0) -> Floats:
        """The weights that are shared by the largest responses of each maximum."""
        weights = np.zeros(len(self))
        weights[self.limits] = of_limits
        weights[: self.starts[-1]] = values[: self.starts[-1]] == self.maxima(values)[self.maximum]
        return self.valid_weights(weights)

    @np.errstate(all="ignore")
    def valid_weights(self, weights: Floats, of_objective: float = 1.0) -> Floats:
        """Weights in the same proportions that are valid, but for the rounding of a sum of them."""
        weights, maximum = np.where((weights > 0) & (weights < 1e200), weights, 0.0), self.maximum
        count = len(self.prices)
        shares = weights[: len(maximum)]
        shares = shares + (sum_by(maximum, shares, count) < 1e-200)[maximum]
        shares /= sum_by(maximum, shares, count)[maximum]
        # The magnitudes' prices depend on the weights of the other maxima.
        for _ in range(2):
            prices = of_objective * self.prices + weights @ self.sums
            weights[: len(maximum)] = shares * prices[maximum]
        return weights

    def __getitem__(self, index: Ints) -> Self:
        """Some responses, in ascending order, and the maxima that they leave a response of."""
        starts = np.searchsorted(index, self.starts)
        is_kept = np.diff(starts) > 0
        return type(self)(
            self.rows[index],
            np.unique(starts),
            int(is_kept[: self.num_magnitudes].sum()),
            self.prices[is_kept],
            self.sums[index][:, is_kept],
            self.slack[index],
            self.is_convex[index],
            self.names[index],
            np.broadcast_to(self.rounding, len(self))[index],
        )

    def below(self, box: Box, *points: Floats) -> Self:
        """Affine responses that lie below these on a box. A curved one has a cut at each point."""
        if self.are_affine:
            return self
        curved = np.flatnonzero(self.rows.has(self.rows.degrees > 1))
        indices = [np.arange(len(self)), *[curved] * (len(points) - 1)]
        cuts = [
            self.rows[index].below(box, point, self.is_convex[index], 2 * INDEFINITENESS)
            for index, point in zip(indices, points, strict=True)
        ]
        order = np.argsort(index := np.concatenate(indices), kind="stable")
        rows = Polynomials.stacked(self.rows.num_controls, cuts)[order]
        return replace(self[index[order]], rows=rows, is_convex=np.ones(len(index), dtype=bool))

    def largest_excess(self) -> Self:
        """Responses whose cost is `excess`: the limits are one worst case, and the rest is free."""
        count = 2 * self.num_magnitudes
        kept = self[np.append(np.arange(count), np.arange(len(self))[self.limits])]
        return replace(
            kept,
            rows=kept.rows.plus(-kept.slack * (1 + 1e-6)),
            starts=np.append(kept.starts, len(kept)),
            prices=np.append(0 * kept.prices, 1.0),
            sums=sp.hstack([kept.sums, sp.csr_array((len(kept), 1))], format="csr"),
            slack=0 * kept.slack,
            rounding=0.0,
        )

    def on_states(self, kept: Ints) -> Self:
        """The responses for a model that keeps only these states. They must have no others."""
        if not len(self):
            return self
        first = 1 + self.rows.num_controls
        variables = np.arange(max(self.rows.factors.max(initial=0) + 1, first))
        variables[first:] = first + np.searchsorted(kept, variables[first:] - first)
        return replace(self, rows=replace(self.rows, factors=variables[self.rows.factors]))

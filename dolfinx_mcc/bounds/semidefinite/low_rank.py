"""Multipliers for the semidefinite relaxation, by Burer and Monteiro's method.

Each row of a point is a short vector, stored in blocks, and each product is a dot product.
Conjugate gradients minimise an augmented Lagrangian on the solutions of the linear equation.
Along a step, each condition is a quadratic in its length, so the line search needs no new products.

A product is a sum over the blocks, and all else treats each by itself. So each rank takes some
blocks, and a step needs only two sums over the ranks.
"""

from mpi4py import MPI

import numpy as np

from dolfinx_mcc.backends.rows import WIDTH, aligned_rows
from dolfinx_mcc.bounds.semidefinite import kernels
from dolfinx_mcc.bounds.semidefinite.projection import REAL, projection
from dolfinx_mcc.bounds.semidefinite.terms import Terms
from dolfinx_mcc.model import Floats, Ints
from dolfinx_mcc.model.arrays import TINY, sum_by
from dolfinx_mcc.runtime import Clock, Team, work

# A condition curves a row in one of its many directions, so the metric takes only a part of that.
_STIFFNESS = 0.3
# An update costs about three steps, and a few steps say little about the slope.
_LEAST_STEPS = 8


class LowRank:
    """The augmented Lagrangian of some terms at a point. All methods are collective.

    Attributes:
        point: All blocks. Each rank has them all, and all other attributes too.
        adjoint_size: The size of the equation's multipliers.
        multipliers: One for each condition. They need not make the Lagrangian convex.
        objective: The objective's value at the point.
        slope: The squared length of the last gradient, in a metric near the inverse Hessian.
    """

    def __init__(
        self,
        team: Team,
        terms: Terms,
        point: Floats,
        multipliers: Floats,
        penalty: float,
        perturbation: float = 0.0,
    ) -> None:
        self._team, self.terms, self.multipliers = team, terms, multipliers
        self.point = aligned_rows(point.shape[:-1], REAL)
        self.point[:] = point
        self._ends = -(-len(point) * np.arange(team.size + 1) // team.size)
        self._blocks = self.point[slice(*self._ends[team.rank : team.rank + 2])]
        self.objective = self.slope = np.inf
        self.adjoint_size = 0.0
        self._first, self._second = terms.first.astype(np.uint32), terms.second.astype(np.uint32)
        self._matrix, self._graph = _scattered(terms), _partners(terms)
        self._cost = (terms.cost - perturbation * terms.perturbation).astype(REAL)
        self._weights = np.zeros(len(terms.cost), REAL)
        self._penalties = penalty * terms.penalties
        self._kinds = np.append(terms.ends[:2], terms.groups)
        if jumps := terms.places.get("jump"):
            # These carry their price, and their multipliers add up to one.
            sizes = np.maximum(abs(terms.matrix[jumps]).sum(axis=1)[::3], TINY)
            self._penalties[jumps] = np.repeat(penalty / sizes**2, 3)
        self._projection = projection(terms, self._stiffness(penalty))

        self._pairs = np.zeros((len(terms.first), 2), REAL)
        self._conditions, self._length = np.zeros((3, len(multipliers))), 1.0
        blocks = aligned_rows((5, *self._blocks.shape[:-1]), REAL)
        self._step, self._gradient, self._descent, self._before, self._offset = blocks
        self._adjoint = np.zeros((len(self._blocks), terms.lifting.equation.shape[0], WIDTH))
        work.count("low-rank set-up", terms.matrix.nnz)

    @property
    def conditions(self) -> Floats:
        """The value of each condition at the point."""
        return self._conditions[0]

    @property
    def lagrangian(self) -> float:
        """The Lagrangian at the point: the bound, if the point were its minimiser."""
        return float(self.objective - self.multipliers @ self.conditions)

    @property
    def gain_from_limits(self) -> float:
        """What the Lagrangian has beyond the objective and the maxima, if there are limits."""
        count, has_limits = self.terms.ends[2], self.terms.lifting.responses.has_limits
        return -float(self.multipliers[:count] @ self.conditions[:count]) * has_limits

    def minimise(
        self, most: int, relative: float, absolute: float, clock: Clock | None = None
    ) -> int:
        """Take steps until `slope ≤ relative·residual + absolute`, and update the multipliers.

        Return their number, which has a limit. Any rank's clock stops all.
        """
        team = self._team
        for block in self._blocks:
            self._projection.restore(block)
        self._measure()
        updated = self.multipliers - self._penalties * self.conditions
        kernels.project(updated, self._kinds)
        self._find_gradient(updated)
        for parts in zip(self._gradient, self._adjoint, self._offset, strict=True):
            self._projection.absorb(*parts)
        self.slope = np.inf
        for count in range(1, most + 1):
            if team.any(bool(clock and clock.expired)) or not self._take_step(updated):
                break
            if (
                count >= _LEAST_STEPS
                and self.slope <= relative * self._residual(updated) + absolute
            ):
                break
        self._measure()
        self.multipliers = updated
        self.adjoint_size = float(
            np.sqrt(team.total(np.sum(self._adjoint**2)) / self._adjoint.shape[1])
        )
        if team.size > 1:
            counts = np.diff(self._ends) * self.point[0].size
            team.comm.Allgatherv(MPI.IN_PLACE, (self.point, counts.tolist()))
        return count

    def _residual(self, updated: Floats) -> float:
        """How far the conditions are from holding, squared and in the measure of the slope."""
        return float(np.sum((updated - self.multipliers) ** 2 / self._penalties))

    def _stiffness(self, penalty: float) -> Floats:
        """For each row, about the curvature that the conditions add."""
        terms, size = self.terms, self.terms.lifting.size
        first, second, is_square = terms.first, terms.second, terms.first == terms.second
        is_active = (self.multipliers != 0) | (np.arange(len(self.multipliers)) < terms.ends[0])
        squares = (terms.matrix * terms.matrix).T @ (self._penalties * is_active)
        norms = np.sum(self.point**2, axis=(0, 2)) + 0.01
        total = np.full(size, float(penalty))
        total[terms.lifting.xi] *= 1e-6
        total += sum_by(first, squares * norms[second], size)
        total += sum_by(second, squares * norms[first], size)
        total[first[is_square]] += 2 * np.abs(terms.matrix.T @ self.multipliers)[is_square]
        return _STIFFNESS * total

    def _take_step(self, updated: Floats) -> bool:
        """One step of Polak and Ribière's method. False if there is no way down."""
        step, gradient = self._step, self._gradient
        self._find_gradient(updated)
        self._descent, self._before = descent, before = self._before, self._descent
        for slopes, out in zip(gradient, descent, strict=True):
            self._projection.apply(slopes, out)
        products = np.array([np.vdot(gradient, other) for other in (descent, before, step)], float)
        last, (self.slope, of_before, of_step) = self.slope, self._team.total(products).tolist()
        if not 1e-20 < self.slope < np.inf:
            return False
        keep = max((self.slope - of_before) / last, 0.0)
        keep = keep if keep * of_step < self.slope else 0.0
        kernels.combine(step, keep, descent, -1.0)
        start = keep * of_step - self.slope, self._along(step)
        self._length = kernels.line_search(
            start,
            self._conditions,
            self.multipliers,
            self._penalties,
            self._kinds,
            self._length,
            updated,
        )
        kernels.combine(self._blocks, 1.0, step, self._length)
        sizes = len(self._blocks) * len(self._first), len(self._matrix[0])
        work.count("low-rank iteration", *sizes)
        return True

    def _find_gradient(self, updated: Floats) -> None:
        kernels.pair_weights(self._matrix, updated, self._cost, self._weights)
        for block, offset, out in zip(self._blocks, self._offset, self._gradient, strict=True):
            kernels.gradient(self._graph, self._weights, block, offset, out)

    def _measure(self) -> None:
        """Compute the objective and the conditions afresh."""
        self.objective = self._along(self._blocks)
        self._conditions[0] = self._conditions[2]

    def _along(self, step: Floats) -> float:
        """Find the conditions' coefficients of `t` and `t²`, and return the objective's of `t²`."""
        self._pairs[:] = 0
        for block, along in zip(self._blocks, step, strict=True):
            kernels.pair_products(self._first, self._second, block, along, self._pairs)
        kernels.condition_slopes(self._matrix, self._pairs, *self._conditions[1:])
        self._team.add_up(self._conditions[1:])
        return self._team.total(float(self._cost @ self._pairs[:, 1]))


def _scattered(terms: Terms) -> kernels.Matrix:
    """The conditions' entries, in an order in which successive ones seldom wait for one sum."""
    entries = terms.matrix.tocoo()
    place_in_row = np.arange(entries.nnz) - terms.matrix.indptr[entries.row]
    order = np.argsort(np.minimum(place_in_row, 4).astype(np.int8), kind="stable")
    rows, columns = (index[order].astype(np.uint32) for index in entries.coords)
    return rows, columns, entries.data[order].astype(REAL)


def _partners(terms: Terms) -> tuple[Ints, ...]:
    """Where each row's partners start, those partners, and the pairs that join them."""
    ends, count = np.concatenate([terms.first, terms.second]), len(terms.first)
    order = np.argsort(ends, kind="stable")
    starts = np.searchsorted(ends[order], np.arange(terms.lifting.size + 1))
    return tuple(a.astype(np.uint32) for a in (starts, np.roll(ends, count)[order], order % count))

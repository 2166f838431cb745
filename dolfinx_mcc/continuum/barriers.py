"""The two kinds of term in the barrier function, each with its dual variables.

Both take the barrier parameter `tau` as a part of the objective, which their points share.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from dolfinx_mcc.continuum.lagrangian import Integrand
from dolfinx_mcc.continuum.problem import Problem
from dolfinx_mcc.continuum.quadratics import backward, cholesky, forward, times
from dolfinx_mcc.continuum.sampling import Contribution, Entry, Expansion, Sample, chunks
from dolfinx_mcc.continuum.shapes import conversion
from dolfinx_mcc.continuum.spaces import Spaces
from dolfinx_mcc.model import Floats

# A dual variable stays within this factor of what the barrier itself would give it.
_DRIFT = 1e3
# In the matrix's own units, no eigenvalue of a cone's dual falls below this.
_LEAST_DUAL = 0.1
# A cone leaves this part of its diagonal for the rounding of a proof.
_ROOM = 1e-6


class _Minima(NamedTuple):
    """For each candidate: the least value, where it is, and the curvature's factor there."""

    values: Floats
    point: Floats
    lower: Floats
    freedom: Floats | float


class SoftMinimum:
    """The integral of `max t + τ·Σ log(g − t)`, over the least values `g` of the candidates.

    Args:
        sample: The integrand.
        weights: Those of the quadrature.
        integrand: What is sampled.
        volume: The sum of all weights over the whole domain.

    Attributes:
        dual: The share of each candidate at each point.
        estimate: The integral of the true minimum at the last trial.
    """

    def __init__(
        self, sample: Sample, weights: Floats, integrand: Integrand, volume: float
    ) -> None:
        self.sample, self.weights, self.measure = sample, weights, integrand.measure
        self._size = integrand.unknowns[-1].size if integrand.is_signed else 0.0
        self._measure, self.estimate = volume, -np.inf
        self.dual: Floats | None = None

    def value(self, vector: Floats, tau: float) -> float:
        """At trial multipliers. It is NaN if the integrand is not convex."""
        self._trial = self._minima(vector, tau := tau / self._measure)
        slacks = _slacks(self._trial.values, tau)
        found = self._trial.values[0] - slacks[0] + tau * np.log(slacks / tau).sum(axis=0)
        return float(np.sum(self.weights * found))

    def linearised(self, tau: float) -> Contribution:
        """At the last trial."""
        (values, point, lower, freedom), count = self._trial, len(self.sample.table)
        slacks = _slacks(values, tau := tau / self._measure)
        exact, shape = tau / slacks, values.shape
        shares = exact if self.dual is None else self.dual.clip(exact / _DRIFT, exact * _DRIFT)
        self.dual, self._before = shares / shares.sum(axis=0), (values, slacks, exact)
        slopes, pulls, z = (
            np.zeros((count, *shape)),
            np.zeros((len(point), count, *shape)),
            [1.0, *point],
        )
        for multiplier, row, column, factor in self.sample.entries:
            if multiplier >= 0:
                slopes[multiplier] += factor * z[row] * z[column]
                for own, other in ((row, column), (column, row)):
                    if own:
                        pulls[own - 1, multiplier] += factor / 2 * z[other]
        curved = forward(lower, pulls) * np.sqrt(2 * self.dual * self.weights)
        curved[-1:] *= freedom
        ratios = self.dual / slacks
        spread = slopes - np.sum(ratios / ratios.sum(axis=0) * slopes, axis=1, keepdims=True)
        rows = np.concatenate([curved, [spread * np.sqrt(ratios * self.weights)]]).swapaxes(1, 2)
        gradient = np.sum(exact * self.weights * slopes, axis=1)
        return self.sample.contribution(gradient, rows.reshape(-1, count, *shape[1:]))

    def follow(self, length: float) -> None:
        """Move the shares, after a step of some length has led to the last trial."""
        assert self.dual is not None
        values, slacks, exact = self._before
        ratios, rises = self.dual / slacks, self._trial.values - values
        rises -= np.sum(ratios * rises, axis=0) / ratios.sum(axis=0)
        moved = self.dual + length * (exact - self.dual) - ratios * rises
        self.dual = np.maximum(moved, self.dual / 100)

    def _minima(self, vector: Floats, tau: float) -> _Minima:
        sample, first, rest = self.sample, range(1), range(1, self.sample.expansion.size)
        multipliers = sample.multipliers(vector)
        lower = cholesky(sample.block(multipliers, rest, rest))
        roots = forward(lower, sample.block(multipliers, rest, first)[:, 0])
        values, freedom = sample.block(multipliers, first, first)[0, 0] + 0 * self.weights, 1.0
        image = -roots
        values = values - np.sum(roots**2, axis=0)
        barred = np.maximum(roots[-1], 0) ** 2 if self._size else 0.0
        self.estimate = float(np.sum(self.weights * np.min(values + barred, axis=0)))
        if self._size:
            # With the barrier `−τ·log u`, the last coordinate solves a quadratic equation.
            far = (np.sqrt(roots[-1] ** 2 + 2 * tau) + np.abs(roots[-1])) / 2
            image[-1] = np.where(roots[-1] < 0, far, tau / 2 / far)
            values += (image[-1] + roots[-1]) ** 2
            values -= tau * np.log(image[-1] / lower[-1, -1] / self._size)
            freedom = image[-1] / np.sqrt(image[-1] ** 2 + tau / 2)
        return _Minima(values, backward(lower, image), lower, freedom)


class Cone:
    """The mean of `τ·log det S`, for a matrix `S` that must be positive definite.

    Args:
        sample: The quadratic form of that matrix.
        weights: They sum to one over the whole domain.
    """

    def __init__(self, sample: Sample, weights: Floats) -> None:
        self.sample, self._weights = sample, weights
        self.dual: Floats | None = None

    def holds(self, vector: Floats) -> bool:
        """Whether the matrix is definite everywhere."""
        return bool(np.isfinite(cholesky(self._matrix(vector))[-1, -1]).all())

    def value(self, vector: Floats, tau: float) -> float:
        """At trial multipliers."""
        self._trial = self._matrix(vector)
        logarithms = np.log(np.einsum("ii...->i...", cholesky(self._trial))).sum(axis=0)
        return 2 * tau * float(np.sum(self._weights * logarithms))

    def linearised(self, tau: float) -> Contribution:
        """At the last trial, with the Newton matrix of Helmberg, Kojima and Monteiro."""
        matrix, count = self._trial, len(self.sample.table)
        root = forward(cholesky(matrix), np.eye(len(matrix))[..., None, None, None])
        inverse = times(root.swapaxes(0, 1), root)
        self.dual = tau * inverse if self.dual is None else self.dual
        self._before, dual_root = (matrix, root, tau), cholesky(self.dual)
        shape = np.broadcast_shapes(matrix.shape[2:], self._weights.shape)
        slopes, rows = np.zeros((count, *shape)), np.zeros((*matrix.shape[:2], count, *shape))
        for multiplier, row, column, factor in self.sample.entries:
            if multiplier >= 0:
                slopes[multiplier] += factor * inverse[row - 1, column - 1]
                for own, other in ((row - 1, column - 1), (column - 1, row - 1)):
                    rows[:, :, multiplier] += factor / 2 * root[:, own, None] * dual_root[other]
        rows = (rows * np.sqrt(self._weights)).swapaxes(2, 3).reshape(-1, count, *shape[1:])
        return self.sample.contribution(tau * self._weights * slopes.sum(axis=1), rows)

    def follow(self, length: float) -> None:
        """Take the whole dual step, so that a cone which has cut the step short gains weight."""
        assert self.dual is not None
        (matrix, root, tau), unit = self._before, np.eye(len(self._trial))[..., None, None, None]
        change = times(times(root, self._trial - matrix), times(self.dual, cholesky(matrix)))
        scaled = unit - (change + change.swapaxes(0, 1)) / (2 * length * tau)
        is_low = np.isnan(cholesky(scaled - _LEAST_DUAL * unit)[-1, -1])
        values, vectors = np.linalg.eigh(scaled[:, :, is_low].T)
        scaled[:, :, is_low] = (vectors * np.maximum(values, _LEAST_DUAL)[:, None] @ vectors.mT).T
        self.dual = tau * times(root.swapaxes(0, 1), times(scaled, root))

    def _matrix(self, vector: Floats) -> Floats:
        rest = range(1, self.sample.expansion.size)
        return self.sample.block(self.sample.multipliers(vector), rest, rest)


def minima_of(problem: Problem, spaces: Spaces, integrand: Integrand) -> Iterator[SoftMinimum]:
    """The terms of an integrand on this rank."""
    expansion, volume = Expansion(integrand, spaces), problem.measures[integrand.measure]
    for patch in problem.patches(integrand.polynomial, integrand.measure):
        points, weights = patch.shape.rule(2 * spaces.level + 2)
        table = expansion.table(patch.in_cell(points))
        for rows in chunks(patch, len(points)):
            values = patch.projected(points, spaces.level + 1, rows)
            sample = Sample(expansion, patch.cells[rows], table, expansion.entries(values))
            densities = problem.data.density(patch).at(values)[0]
            yield SoftMinimum(sample, weights * densities, integrand, volume)


def cones_of(problem: Problem, spaces: Spaces, integrand: Integrand) -> Iterator[Cone]:
    """Those of a quadratic form's Bernstein coefficients, which cover all points of a cell."""
    expansion, degree = Expansion(integrand, spaces), integrand.degree(spaces.level, 0)
    for patch in problem.patches(integrand.polynomial, integrand.measure):
        nodes, matrix = patch.shape.nodes(degree), conversion(patch.shape, degree)[0]
        table = matrix.T @ expansion.table(patch.in_cell(nodes))
        for rows in chunks(patch, len(nodes)):
            values, entries = patch.projected(nodes, spaces.level + 1, rows), []
            for multiplier, row, column, factor in expansion.entries(values):
                own = factor @ matrix if factor.shape[2] > 1 else factor
                entries.append(Entry(multiplier, row, column, own * (1 - _ROOM * (row == column))))
            volumes = problem.data.density(patch).at(values)[0].mean(axis=1, keepdims=True)
            count = len(nodes) * max(len(entry.factor) for entry in entries)
            weights = np.repeat(
                volumes / problem.measures[integrand.measure] / count, len(nodes), 1
            )
            yield Cone(Sample(expansion, patch.cells[rows], table, entries), weights)


def _slacks(values: Floats, tau: float) -> Floats:
    """`g − t` for the `t` at which `Σ τ/(g − t)` is one."""
    excess = (values - values.min(axis=0)) / tau
    if len(values) == 2:
        return tau * (excess + 1 + 2 / (np.hypot(whole := excess.sum(axis=0), 2) + whole))
    least = np.ones(values.shape[1:])
    for _ in range(5):  # Newton's method for the sum's reciprocal, which is nearly linear.
        shares = 1 / (excess + least)
        least += shares.sum(axis=0) * (shares.sum(axis=0) - 1) / np.sum(shares**2, axis=0)
    return tau * (excess + least)

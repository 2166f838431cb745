"""The bound that some multipliers prove, whatever they are.

On a cell the integrand is a quadratic in the unknowns, whose coefficients are polynomials. Its
least value is concave in those, so the integral of that is at least its mean over their Bernstein
coefficients. Two things keep the loss small. The unknowns are measured from a polynomial near their
minimiser, and a cell is subdivided where the mean falls short of a quadrature.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from dolfinx_mcc.continuum.data import Patch, Values, is_polynomial
from dolfinx_mcc.continuum.lagrangian import Integrand, Lagrangian
from dolfinx_mcc.continuum.quadratics import backward, cholesky, forward, least
from dolfinx_mcc.continuum.sampling import Expansion, Sample, chunks
from dolfinx_mcc.continuum.shapes import conversion, subdivision
from dolfinx_mcc.continuum.spaces import Spaces
from dolfinx_mcc.model import Floats, Ints, Mask
from dolfinx_mcc.model.arrays import TINY
from dolfinx_mcc.model.rounding import EXPRESSION, NESTED_SUM, of_operations
from dolfinx_mcc.runtime import Clock

# The highest degree of an integrand on a cell of each dimension. Above it, rounding takes over.
MOST_DEGREE = 0, 24, 14, 10
# A cell has at most so many parts, and so many coefficients are held at a time.
_MOST_PARTS, _COEFFICIENTS = 64, 30_000
# The error of a value of the data or of a basis function, beside the largest in its cell.
_EVALUATION = of_operations(256)
# An estimate of an error counts this many times.
_SAFETY = 2.0


class Proved(NamedTuple):
    """A bound, with what a quadrature would have added and what was taken off for the data.

    Attributes:
        is_rigorous: Whether all integrands were polynomials.
    """

    bound: float
    integration_loss: float
    data_error: float
    is_rigorous: bool


def prove(
    lagrangian: Lagrangian, spaces: Spaces, vector: Floats, loss: float, clock: Clock
) -> Proved:
    """Cells are subdivided until about some loss is left, or the clock expires. Collective."""
    problem, data = lagrangian.problem, lagrangian.problem.data
    vector = np.where(spaces.is_held, 0.0, vector)
    vector[spaces.place(lagrangian.slack)] = 0
    (integrands, conditions), sums = lagrangian.integrands(), np.zeros(3)
    is_rigorous = data.is_affine and not lagrangian.is_estimate
    for integrand in [*conditions, *integrands]:
        for patch in problem.patches(integrand.polynomial, integrand.measure):
            proof = _Proof(lagrangian, spaces, integrand, patch, clock)
            for rows in chunks(patch, proof.count) if sums[0] > -np.inf else ():
                sums += proof.on(rows, vector, loss / problem.measures[patch.measure])
            is_rigorous &= proof.is_rigorous
    bound, estimate, error = problem.team.total(sums)
    for number, uncertainty in lagrangian.uncertain.items():
        bound -= abs(vector[spaces.place(number)]) * uncertainty
    if not np.isfinite(bound - error):
        return Proved(-np.inf, np.inf, 0.0, is_rigorous)
    return Proved(
        float(bound - error), max(float(estimate - bound), 0.0), float(error), is_rigorous
    )


class _Proof:
    """For one integrand on one patch. Quadratics are arrays as in `quadratics.py`."""

    def __init__(
        self,
        lagrangian: Lagrangian,
        spaces: Spaces,
        integrand: Integrand,
        patch: Patch,
        clock: Clock,
    ) -> None:
        data, self._level = lagrangian.problem.data, spaces.level
        self._patch, self._clock, self._density = patch, clock, data.density(patch)
        self._is_signed, self._unit = integrand.is_signed, lagrangian.unit(patch.measure)
        polynomial = integrand.polynomial * self._density
        self._expansion = Expansion(integrand := replace(integrand, polynomial=polynomial), spaces)
        self._is_homogeneous = all(column for _, _, column in self._expansion.terms)
        self._of_shift = 0 if self._is_homogeneous else spaces.level
        degree = integrand.degree(spaces.level, self._of_shift)
        self._degree = min(degree, MOST_DEGREE[patch.shape.dim])
        self.is_rigorous = is_polynomial(polynomial) and (
            self._degree == degree or not patch.shape.dim
        )
        self._nodes, self._rule = (
            patch.shape.nodes(self._degree),
            patch.shape.rule(self._degree + 2),
        )
        self._table, self.count = (
            self._expansion.table(patch.in_cell(self._nodes)),
            len(self._nodes),
        )
        self._at_rule = patch.shape.bernstein(self._degree, self._rule[0])
        self._series = patch.shape.orthonormal(self._of_shift, self._nodes)
        self._to_series = np.linalg.pinv(self._series)
        self._of_data = _EVALUATION + EXPRESSION * data.remoteness

    def on(self, rows: Ints, vector: Floats, loss: float) -> Floats:
        """For some cells: the bound, a quadrature's value, and the estimate of the data's error.

        Where a sign is active, each cell takes the better of a proof with it and one without.
        """
        found, is_active = self._on_each(rows, vector, loss, uses_sign=False)
        if is_active.any():
            first, second = (
                found[:, is_active],
                self._on_each(rows[is_active], vector, loss, uses_sign=True)[0],
            )
            found[:, is_active] = np.where(
                second[0] - second[2] > first[0] - first[2], second, first
            )
        return found.sum(axis=1)

    def _on_each(
        self, rows: Ints, vector: Floats, loss: float, *, uses_sign: bool
    ) -> tuple[Floats, Mask]:
        """Those three for each cell, and whether the minimiser has the wrong sign in it."""
        patch, (to_bernstein, to_values) = self._patch, conversion(self._patch.shape, self._degree)
        values = patch.projected(self._nodes, self._level + 1, rows)
        sample = Sample(
            self._expansion, patch.cells[rows], self._table, self._expansion.entries(values)
        )
        volumes = self._density.at(values)[0].mean(axis=1, keepdims=True)
        multipliers = sample.multipliers(vector)
        quadratic = sample.quadratic(multipliers) + np.zeros((len(volumes), self.count))
        lower = cholesky(quadratic[1:, 1:])
        image = -forward(lower, quadratic[1:, 0])
        is_active = np.any(image[-1:] < 0, axis=(0, 3))[..., None] & self._is_signed
        # The floor is only the same at all points if the last unknown keeps its origin.
        floor = np.where(is_active & uses_sign, 0.0, -np.inf)
        image[-1:] = np.maximum(image[-1:], floor)
        fit = np.nan_to_num(backward(lower, image)) @ self._to_series
        fit[-1:] *= floor < 0
        shift = fit @ self._series
        quadratic = _shifted(quadratic, shift)
        coefficients, error = quadratic @ to_bernstein, np.zeros(len(rows))
        if not self.is_rigorous:
            error = self._data_error(rows, vector, coefficients, fit, floor)
        errors = _shifted(self._errors(sample, values, vector, multipliers), _largest(shift))
        errors += _largest(coefficients @ to_values - quadratic)
        # An error of a polynomial at the nodes is at most so many times as large between them.
        errors = self.count * (errors + EXPRESSION * _largest(coefficients))
        sizes = np.einsum("ii...->i...", errors) + TINY
        sizes[0] += 0.0 if self._is_homogeneous else self._of_data * self._unit * volumes
        # `2·|a·b| ≤ r·a² + b²/r` puts all errors on the diagonal.
        diagonal = np.einsum("ii...->i...", coefficients)
        diagonal -= np.sum(errors * np.sqrt(sizes[:, None] / sizes), axis=1)
        integrals = self._integral(coefficients, floor, loss * volumes[:, 0], 1)
        return np.vstack([integrals, error]), is_active.any(axis=(0, 2))

    def _errors(
        self, sample: Sample, values: Values, vector: Floats, multipliers: list[Floats]
    ) -> Floats:
        """Bounds on the rounding errors of the quadratic's entries, for each cell."""
        terms = np.abs(sample.coefficients(vector)) @ np.abs(sample.table).max(axis=1).T
        errors = [
            self._of_data * _largest(y) + _EVALUATION * own[:, None]
            for y, own in zip(multipliers, [*terms.T, np.zeros(1)], strict=True)
        ]
        sizes = self._expansion.entries(lambda datum: _largest(values(datum)), of_magnitudes=True)
        return replace(sample, entries=sizes).quadratic(errors) + np.zeros((len(terms), 1))

    def _data_error(
        self, rows: Ints, vector: Floats, coefficients: Floats, fit: Floats, floor: Floats
    ) -> Floats:
        """How far the true integrand is from the polynomial one, at the latter's minimiser."""
        patch, (points, weights) = self._patch, self._patch.rule
        table, entries = (
            self._expansion.table(patch.in_cell(points)),
            self._expansion.entries(patch.true(rows)),
        )
        sample = Sample(self._expansion, patch.cells[rows], table, entries)
        true = sample.quadratic(sample.multipliers(vector)) + np.zeros(
            (len(sample.cells), len(points))
        )
        if self._is_homogeneous:
            return -least(true).min(axis=(0, 2))
        own = coefficients @ patch.shape.bernstein(self._degree, points)
        difference = _shifted(true, fit @ patch.shape.orthonormal(self._of_shift, points)) - own
        lower = cholesky(own[1:, 1:])
        image = -forward(lower, own[1:, 0])
        image[-1:] = np.maximum(image[-1:], floor)
        difference = _shifted(difference, backward(lower, image))[0, 0]
        return _SAFETY * np.abs(difference).max(axis=0) @ weights

    def _integral(self, coefficients: Floats, floor: Floats, loss: Floats, parts: int) -> Floats:
        """A bound on the least value's mean and a quadrature of it, on each of so many parts."""
        shape, count, weights = self._patch.shape, 2**self._patch.shape.dim, self._rule[1]
        values, at_rule = least(coefficients, floor), least(coefficients @ self._at_rule, floor)
        if np.all(at_rule @ weights - values.mean(axis=2) <= loss / 4):
            # The least values are Bernstein coefficients too, and far cheaper to subdivide.
            coefficients = values[None, None] - EXPRESSION * self.count * _largest(values)
        values = values.min(axis=0)
        bounds = values.mean(axis=1) - NESTED_SUM * np.abs(values).mean(axis=1)
        found = np.array([bounds, at_rule.min(axis=0) @ weights])
        may_split = 1 < parts * count <= _MOST_PARTS and not self._clock.expired
        split = np.flatnonzero((found[1] - bounds > loss) & may_split)
        for start in range(0, len(split), step := max(_COEFFICIENTS // (count * self.count), 1)):
            own = split[start : start + step]
            children = coefficients[..., own, :] @ subdivision(shape, self._degree)
            children = children.reshape(*children.shape[:3], -1, self.count)
            given = np.repeat(floor[:, own], count, axis=1), np.repeat(loss[own], count)
            integrals = self._integral(children, *given, parts * count)
            found[:, own] = integrals.reshape(2, -1, count).mean(axis=2)
        return found


def _largest(values: Floats) -> Floats:
    return np.abs(values).max(axis=-1, keepdims=True)


def _shifted(quadratic: Floats, origin: Floats) -> Floats:
    """The quadratic in the unknowns less an origin."""
    found = quadratic.copy()
    found[:, 0] += np.einsum("ij...,j...->i...", found[:, 1:], origin)
    found[0] += np.einsum("ij...,i...->j...", found[1:], origin)
    return found

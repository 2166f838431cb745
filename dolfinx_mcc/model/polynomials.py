"""Many sparse polynomials of degree up to three in the controls and the states."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import scipy.sparse as sp

from dolfinx_mcc.model.arrays import Floats, Ints, Mask, Sparse, entries_of, from_entries, sum_by
from dolfinx_mcc.model.box import Box
from dolfinx_mcc.model.quadratic import Quadratic
from dolfinx_mcc.model.rounding import of_operations

# The other two factors of each.
_OTHERS = (1, 2), (0, 2), (0, 1)


@dataclass(frozen=True, eq=False)
class Polynomials:
    """Each *row* is a sum of terms `coefficient·e[a]·e[b]·e[c]`, in the variables `e = (1, w, x)`.

    The states come last, so that more can be appended. Points and gradients are in the model's
    order `(x, w)`.

    Attributes:
        size: The number of rows.
        row: The row of each term, in ascending order.
        factors: The three variables of each term, in ascending order along the first axis.
    """

    size: int
    num_controls: int
    row: Ints
    factors: Ints
    coefficients: Floats

    @classmethod
    def of(cls, size: int, num_controls: int, *groups: tuple[Any, ...]) -> Self:
        """The sum of some groups of rows, up to three variables, and coefficients."""
        padded = [(g[0], *[0] * (5 - len(g)), *g[1:]) for g in ((np.zeros(0, int), 0.0), *groups)]
        columns = zip(*(map(np.ravel, np.broadcast_arrays(*g)) for g in padded), strict=True)
        row, *variables, values = map(np.concatenate, columns)
        keys = np.vstack([row, np.sort(variables, axis=0)])[:, values != 0]
        order = np.lexsort(keys[::-1])
        keys = keys[:, order]
        firsts = np.flatnonzero(np.any(np.diff(keys, prepend=-1), axis=0))
        sums = np.add.reduceat(values[values != 0][order], firsts)
        keys = keys[:, firsts[sums != 0]]
        return cls(size, num_controls, keys[0], keys[1:], sums[sums != 0])

    @classmethod
    def affine(cls, constants: Floats, slopes: Sparse, num_controls: int) -> Self:
        """`constants + slopes·(x, w)`."""
        listed, each = slopes.tocoo(), np.arange(len(constants))
        variables = (listed.col + num_controls) % slopes.shape[1] + 1
        terms = listed.row, variables, listed.data
        return cls.of(len(each), num_controls, (each, constants), terms)

    @classmethod
    def of_quadratic(cls, quadratic: Quadratic, num_controls: int) -> Self:
        """One row, from a function whose anchor is zero."""
        size, (first, second, entries) = len(quadratic.linear), entries_of(quadratic.hessian)
        variables = (np.arange(size) + num_controls) % size + 1
        squares = 0, variables[first], variables[second], entries / 2
        terms = (0, quadratic.constant), (0, variables, quadratic.linear), squares
        return cls.of(1, num_controls, *terms)

    def quadratic(self, num_states: int) -> Quadratic:
        """The terms up to second degree of one row. It is not known to be convex."""
        zero, squares = np.zeros(num_states + self.num_controls), self.only(self.degrees == 2)
        first, second = (squares.factors[1:] - 1 - self.num_controls) % len(zero)
        half = from_entries((len(zero),) * 2, (first, second, squares.coefficients))
        slope, value = self.gradient(np.ones(1), zero), float(self(zero)[0])
        return Quadratic(sp.csr_array(half + half.T), slope, value, zero, zero, is_convex=False)

    @classmethod
    def stacked(cls, num_controls: int, parts: "list[Polynomials]") -> Self:
        """The rows of one after another."""
        starts = np.cumsum([0, *(part.size for part in parts)])
        return cls.of(int(starts[-1]), num_controls, *map(Polynomials.terms, parts, starts))

    def terms(self, first_row: int = 0) -> tuple[Any, ...]:
        """A group for `of`."""
        return self.row + first_row, *self.factors, self.coefficients

    def __add__(self, other: "Polynomials") -> Self:
        return self.of(self.size, self.num_controls, self.terms(), other.terms())

    def plus(self, constants: Floats | float) -> Self:
        """The polynomials with a number added to each row."""
        return self.of(
            self.size, self.num_controls, self.terms(), (np.arange(self.size), constants)
        )

    def times(self, factors: Floats | float) -> Self:
        """The polynomials with each row multiplied by a number."""
        of_terms = np.broadcast_to(factors, self.size)[self.row]
        return replace(self, coefficients=self.coefficients * of_terms)

    def only(self, is_kept: Mask) -> Self:
        """The polynomials with only some of their terms."""
        terms = self.row[is_kept], self.factors[:, is_kept], self.coefficients[is_kept]
        return type(self)(self.size, self.num_controls, *terms)

    def __getitem__(self, rows: Ints) -> Self:
        """Some rows, in any order and any number of times."""
        counts = np.diff(self._starts)[rows]
        row = np.repeat(np.arange(len(rows)), counts)
        terms = np.arange(len(row)) + (self._starts[rows] - np.cumsum(counts) + counts)[row]
        picked = self.factors[:, terms], self.coefficients[terms]
        return type(self)(len(rows), self.num_controls, row, *picked)

    def substituted(self, variables: Ints, factors: Floats, num_controls: int) -> Self:
        """Replace each variable by a multiple of a new one, which may be the constant."""
        coefficients = self.coefficients * np.prod(factors[self.factors], axis=0)
        return self.of(self.size, num_controls, (self.row, *variables[self.factors], coefficients))

    @cached_property
    def degrees(self) -> Ints:
        """The degree of each term."""
        return np.sum(self.factors > 0, axis=0)

    @cached_property
    def state_degrees(self) -> Ints:
        """The degree of each term in the states."""
        return np.sum(self.factors > self.num_controls, axis=0)

    @property
    def constants(self) -> Floats:
        """The constant term of each row."""
        return self._sums(self.coefficients * (self.degrees == 0))

    @property
    def states(self) -> Ints:
        """The states that occur in any term."""
        return np.unique(self.factors[self.factors > self.num_controls]) - 1 - self.num_controls

    @property
    def has_squares_of_controls(self) -> bool:
        """Whether any term multiplies two."""
        return bool(np.any(self.degrees - self.state_degrees > 1))

    def has(self, is_term: Mask) -> Mask:
        """Which rows have any of some terms."""
        return np.bincount(self.row[is_term], minlength=self.size) > 0

    def __call__(self, point: Floats) -> Floats:
        """The value of each row."""
        return self._sums(self.coefficients * np.prod(self._at(point), axis=0))

    def term_sizes(self, point: Floats) -> Floats:
        """The sum of the sizes of each row's terms."""
        return self._sums(np.abs(self.coefficients * np.prod(self._at(point), axis=0)))

    def jacobian(self, point: Floats) -> Sparse:
        """The gradient of each row."""
        slopes = self._slopes(self._at(point))
        entries = np.tile(self.row, 3), self.factors.ravel(), slopes.ravel()
        whole = from_entries((self.size, 1 + len(point)), entries)
        return sp.csr_array(whole[:, np.roll(np.arange(len(point)), -self.num_controls) + 1])

    def gradient(self, weights: Floats, point: Floats) -> Floats:
        """The gradient of a weighted sum of the rows."""
        active = self.only(weights[self.row] != 0)
        return active._gathered(active._slopes(active._at(point)), weights, len(point))  # noqa: SLF001

    def hessian_action(self, weights: Floats, point: Floats, direction: Floats) -> Floats:
        """The derivative of `gradient` in a direction."""
        at, along = self._at(point), self._at(direction, constant=0.0)
        changes = np.array([at[i] * along[j] + along[i] * at[j] for i, j in _OTHERS])
        return self._gathered(self.coefficients * changes, weights, len(point))

    @np.errstate(all="ignore")
    def below(self, box: Box, point: Floats, is_convex: Mask, indefiniteness: float) -> Self:
        """Affine rows that lie below these on a box: their tangents, less the worst remainder.

        Args:
            box: It must bound all variables of the rows that are not affine.
            point: Where to take the tangents.
            is_convex: The rows whose remainder is at worst a fraction of its squares.
            indefiniteness: The fraction for those rows.
        """
        is_curved = self.has(self.degrees > 1)
        curved = self.only(is_curved[self.row])
        lower = np.append(box.state_lower, box.control_lower)
        upper = np.append(box.state_upper, box.control_upper)
        sizes = np.abs(curved._at(point))  # noqa: SLF001
        radii = curved._at(np.maximum(upper - point, point - lower), constant=0.0)  # noqa: SLF001
        remainders = np.prod(radii, axis=0)
        remainders += sum(sizes[k] * radii[i] * radii[j] for k, (i, j) in enumerate(_OTHERS))
        is_square = (curved.factors[1] == curved.factors[2]) & (curved.factors[0] == 0)
        fractions = np.where(
            is_convex[curved.row],
            indefiniteness * is_square,
            ~(is_square & (curved.coefficients > 0)),
        )
        rounding = 8 * of_operations(np.diff(self._starts) + 8)[curved.row]
        losses = fractions * remainders + rounding * np.prod(sizes + radii, axis=0)
        slopes = curved.jacobian(point)
        constants = curved(point) - slopes @ point
        constants -= curved._sums(np.abs(curved.coefficients) * losses)  # noqa: SLF001
        tangents = self.affine(np.nan_to_num(constants, nan=-1e300), slopes, self.num_controls)
        return tangents + self.only(~is_curved[self.row])

    def distinct(self) -> tuple[Ints, Ints]:
        """The first of all rows that agree to rounding, and for each row its place among those."""
        fractions, exponents = np.frexp(self.coefficients)
        digits = np.round(fractions * 2.0**44).astype(np.int64)
        is_one = np.abs(digits) == 2**44
        codes = np.zeros(len(digits), np.uint64)
        for part in (*self.factors, digits >> is_one, exponents + is_one):
            codes = (codes + part.astype(np.uint64)) * np.uint64(0x9E3779B97F4A7C15)
            codes ^= codes >> np.uint64(29)
        hashes = np.zeros(self.size, np.uint64)
        np.add.at(hashes, self.row, codes * np.uint64(0xBF58476D1CE4E5B9))
        _, firsts, labels = np.unique(hashes, return_index=True, return_inverse=True)
        return np.sort(firsts), np.argsort(np.argsort(firsts))[labels]

    @cached_property
    def _starts(self) -> Ints:
        return np.searchsorted(self.row, np.arange(self.size + 1))

    def _at(self, point: Floats, constant: float = 1.0) -> Floats:
        """The value of each factor."""
        return np.append(constant, np.roll(point, self.num_controls))[self.factors]

    def _sums(self, of_terms: Floats) -> Floats:
        return sum_by(self.row, of_terms, self.size)

    def _slopes(self, at: Floats) -> Floats:
        return self.coefficients * np.array([at[i] * at[j] for i, j in _OTHERS])

    def _gathered(self, of_factors: Floats, weights: Floats, size: int) -> Floats:
        sums = sum_by(self.factors.ravel(), (weights[self.row] * of_factors).ravel(), 1 + size)
        return np.roll(sums[1:], -self.num_controls)

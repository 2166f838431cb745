"""An integrand at some points of some cells, as a function of the multipliers' coefficients."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dolfinx_mcc.continuum.data import Patch, Values
from dolfinx_mcc.continuum.lagrangian import Integrand, Multiplier
from dolfinx_mcc.continuum.spaces import Spaces
from dolfinx_mcc.continuum.symbols import Polynomial
from dolfinx_mcc.model import Floats, Ints

# Arrays for so many points stay in the cache.
_POINTS = 6000


class Entry(NamedTuple):
    """The term `factor·y[multiplier]·z[row]·z[column]`. Both `y[−1]` and `z[0]` are one."""

    multiplier: int
    row: int
    column: int
    factor: Floats


class Contribution(NamedTuple):
    """Each cell's part of a Newton system: where it goes, a gradient, and minus a Hessian."""

    numbers: Ints
    gradient: Floats
    matrix: Floats


class Expansion:
    """The terms of an integrand, by multiplier and unknowns.

    Attributes:
        size: One more than the number of unknowns.
    """

    def __init__(self, integrand: Integrand, spaces: Spaces) -> None:
        polynomial, unknowns = integrand.polynomial, integrand.unknowns
        self.multipliers, self.size = polynomial.symbols(Multiplier), 1 + len(unknowns)
        used = {multiplier.field for multiplier in self.multipliers}
        self.parts = [part for field, part in spaces.parts.items() if field in used]
        self.terms: dict[tuple[int, int, int], Polynomial] = {}
        for monomial, factor in polynomial.by_monomial([*self.multipliers, *unknowns]).items():
            own = [self.multipliers.index(s) for s in monomial if isinstance(s, Multiplier)]
            places = sorted([0, 0, *(1 + unknowns.index(s) for s in monomial if s in unknowns)])
            (multiplier,) = own or [-1]
            self.terms[multiplier, places[-1], places[-2]] = factor

    def table(self, points: Floats) -> Floats:
        """The multipliers at points of the reference cell, by the parts' coefficients there."""
        tables = {part.field: part.table(points) for part in self.parts}
        ends = np.cumsum([0, *(table.shape[2] for table in tables.values())])
        found = np.zeros((len(self.multipliers), len(points), ends[-1]))
        for row, multiplier in zip(found, self.multipliers, strict=True):
            place = list(tables).index(multiplier.field)
            row[:, ends[place] : ends[place + 1]] = tables[multiplier.field][multiplier.row]
        return found

    def entries(self, values: Values, *, of_magnitudes: bool = False) -> list[Entry]:
        """The terms that do not vanish for some data, or bounds on them from bounds on that."""
        factors = (each.absolute() if of_magnitudes else each for each in self.terms.values())
        arrays = (factor.at(values) + np.zeros((1, 1, 1)) for factor in factors)
        found = (Entry(*key, array) for key, array in zip(self.terms, arrays, strict=True))
        return [entry for entry in found if entry.factor.any()]


@dataclass(frozen=True, eq=False)
class Sample:
    """Arrays end in axes for the candidates, the cells and the points."""

    expansion: Expansion
    cells: Ints
    table: Floats
    entries: list[Entry]

    def coefficients(self, vector: Floats) -> Floats:
        """Those of the table's columns, in a row for each cell."""
        own = [part.on_reference(vector, self.cells) for part in self.expansion.parts]
        return np.hstack([np.zeros((len(self.cells), 0)), *own])

    def multipliers(self, vector: Floats) -> list[Floats]:
        """Their values, and a last one."""
        values = self.coefficients(vector) @ self.table.transpose(0, 2, 1)
        pairs = zip(values, self.expansion.multipliers, strict=True)
        return [*(y[:1, :1] if each.field.kind == "number" else y for y, each in pairs), np.ones(1)]

    def block(self, multipliers: list[Floats], rows: range, columns: range) -> Floats:
        """A block of the symmetric matrix whose quadratic form in `(1, z)` is the integrand."""
        own = [entry for entry in self.entries if entry.row in rows and entry.column in columns]
        terms = [entry.factor * multipliers[entry.multiplier] for entry in own]
        shape = np.broadcast_shapes((1, 1, 1), *(term.shape for term in terms))
        found = np.zeros((len(rows), len(columns), *shape))
        for (_, row, column, _), term in zip(own, terms, strict=True):
            found[row - rows.start, column - columns.start] += term
        return (found + found.swapaxes(0, 1)) / 2 if rows == columns else found / 2

    def quadratic(self, multipliers: list[Floats]) -> Floats:
        """That whole matrix."""
        return self.block(multipliers, *[range(self.expansion.size)] * 2)

    def contribution(self, gradient: Floats, rows: Floats) -> Contribution:
        """From the derivatives by the multipliers, and rows of those whose squares are summed."""
        table, parts = self.table, self.expansion.parts
        vectors = np.tensordot(gradient, table, ([0, 2], [0, 1]))
        rows = np.ascontiguousarray(rows.transpose(2, 3, 0, 1)) @ table.transpose(1, 0, 2).copy()
        rows = rows.reshape(len(self.cells), -1, table.shape[2])
        matrices, start = rows.transpose(0, 2, 1) @ rows, 0
        for part in parts:
            own, start = slice(start, start + part.numbers.shape[1]), start + part.numbers.shape[1]
            if (turns := part.turns(self.cells)) is not None:
                vectors[:, own] = np.einsum("ci,cij->cj", vectors[:, own], turns)
                matrices[:, :, own] = matrices[:, :, own] @ turns
                matrices[:, own] = turns.transpose(0, 2, 1) @ matrices[:, own]
        return Contribution(np.hstack([p.numbers[self.cells] for p in parts]), vectors, matrices)


def chunks(patch: Patch, points: int) -> list[Ints]:
    """The rows of runs of a patch's cells, with so many points in each cell."""
    count, size = max(_POINTS // points, 1), len(patch.cells)
    return [np.arange(start, min(start + count, size)) for start in range(0, size, count)]

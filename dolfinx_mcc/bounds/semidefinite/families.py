"""A way to write many quadratic conditions at once, as products of linear forms in the rows."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from dolfinx_mcc.model import Floats, Ints, Sparse
from dolfinx_mcc.model.arrays import entries_of

# A linear form for each condition: pairs of coefficients and rows. Row 0 is the constant 1.
type Form = Sequence[tuple[Floats | float, Ints | int]]
ONE: Form = [(1.0, 0)]

KINDS = ("zero", "positive", "cone", "maximum")


class Entries(NamedTuple):
    """Terms `coefficient·first·second`, each of which belongs to a condition."""

    condition: Ints
    first: Ints
    second: Ints
    coefficient: Floats

    def times(self, factor: Floats | float) -> "Entries":
        """The terms multiplied by a number."""
        return self._replace(coefficient=factor * self.coefficient)

    def moved(self, offset: int) -> "Entries":
        """The terms with their conditions numbered from an offset."""
        return self._replace(condition=self.condition + offset)


@dataclass(frozen=True, eq=False)
class Family:
    """Conditions of one kind.

    Attributes:
        kind: `"zero"` or `"positive"` for single conditions. Three in a row make a `"cone"`, the
            entries `(a, √2·b, c)` of a semidefinite 2×2 matrix. A group makes a `"maximum"`: the
            greatest of zero and of their negatives is a part of the objective.
        names: For each condition, a number that is the same in all boxes.
        groups: For maxima, the size of each.
        penalty: For each condition, a factor of the solver's.
        typical: Multipliers to start from.
    """

    label: str
    kind: str
    names: Ints
    entries: Entries
    groups: Ints | None = None
    penalty: Floats | float = 1.0
    typical: Floats | float = 0.0


def products(condition: Ints, left: Form, right: Form) -> Entries:
    """The terms of the product of two forms."""
    terms = product(left, right)
    return joined(
        *(Entries(*np.broadcast_arrays(condition, i, j, a * b)) for (a, i), (b, j) in terms)
    )


def joined(*parts: Entries) -> Entries:
    """The sum of some terms."""
    return Entries(*map(np.concatenate, zip(*parts, strict=True)))


def products_of_rows(
    condition: Ints, left: tuple[Sparse, Ints], right: tuple[Sparse, Ints], factors: Floats
) -> Entries:
    """The terms of some products of two forms, each of which is a chosen row of a matrix."""
    source, first, of_first = entries_of(left[0][left[1]])
    term, second, of_second = entries_of(right[0][right[1][source]])
    coefficients = (factors[source] * of_first)[term] * of_second
    return Entries(condition[source][term], first[term], second, coefficients)


def combined(matrix: Sparse, entries: Entries) -> Entries:
    """The conditions `matrix·entries`. No terms are added up, so that none can cancel."""
    term, condition, factors = entries_of(sp.csr_array(matrix.T)[entries.condition])
    rows = entries.first[term], entries.second[term]
    return Entries(condition, *rows, factors * entries.coefficient[term])


def difference(
    condition: Ints,
    plus: tuple[Ints | int, ...],
    minus: tuple[Ints | int, ...],
    sign: Floats | float = 1.0,
) -> Entries:
    """One product of two rows, less another or its negative."""
    first = products(condition, [(1.0, plus[0])], [(1.0, plus[1])])
    return joined(first, products(condition, [(-sign, minus[0])], [(1.0, minus[1])]))

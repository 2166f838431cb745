"""A way to write many quadratic conditions at once, as products of linear forms in the rows."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from dolfinx_mcc.model import Floats, Ints, Sparse
from dolfinx_mcc.model.arrays import entries_of

# A linear form for each condition: pairs of coefficients and rows. Row 0 is the constant 1.
type Form = Sequence[tuple[Floats | float, Ints | int]]
ONE: Form = [(1.0, 0)]
# Some families' multipliers, by their labels.
type Multipliers = dict[str, Floats | float]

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
        product: What the entries were expanded from, if a certificate can list that as it is.
    """

    label: str
    kind: str
    names: Ints
    entries: Entries
    groups: Ints | None = None
    penalty: Floats | float = 1.0
    typical: Floats | float = 0.0
    product: "Product | None" = None


class Literal(NamedTuple):
    """The nonnegative factors `1 + sign·σ`, by the rows of the switches. Row 0 is the constant."""

    rows: Ints
    signs: Ints


class Slack(NamedTuple):
    """The nonnegative factors `ζ`, by their rows."""

    rows: Ints


class Product(NamedTuple):
    """Inequalities in the checker's own form: a weight times up to three nonnegative factors.

    Attributes:
        is_even: Whether to take the mean with the product in which each literal has the other sign.
            That cancels the terms of odd degree, so three literals give a quadratic.
    """

    weight: float
    factors: Sequence[Literal | Slack]
    is_even: bool = False

    def family(self, label: str, names: Ints) -> Family:
        """The conditions for the solver, which a certificate takes over without a translation."""
        parts = []
        choices = (
            [(f.signs, f.rows), None] if isinstance(f, Literal) else [(1, f.rows)]
            for f in self.factors
        )
        for chosen in product(*choices):
            variables: list[Any] = [[term] for term in chosen if term is not None]
            if not (self.is_even and len(variables) % 2):
                left, right = variables + [ONE] * (2 - len(variables))
                parts.append(products(np.arange(len(names)), left, right))
        return Family(label, "positive", names, joined(*parts).times(self.weight), product=self)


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

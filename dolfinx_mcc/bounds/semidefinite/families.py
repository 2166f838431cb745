"""A way to write many quadratic conditions at once, as products of linear forms in the rows."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product
from typing import NamedTuple

import numpy as np

from dolfinx_mcc.model import Floats, Ints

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
            entries `(a, √2·b, c)` of a semidefinite 2×2 matrix, or a `"maximum"`: the greatest of
            their negatives is a part of the objective.
        names: For each condition, a number that is the same in all boxes.
    """

    label: str
    kind: str
    names: Ints
    entries: Entries


def products(condition: Ints, left: Form, right: Form) -> Entries:
    """The terms of the product of two forms."""
    terms = product(left, right)
    return joined(
        *(Entries(*np.broadcast_arrays(condition, i, j, a * b)) for (a, i), (b, j) in terms)
    )


def joined(*parts: Entries) -> Entries:
    """The sum of some terms."""
    return Entries(*map(np.concatenate, zip(*parts, strict=True)))

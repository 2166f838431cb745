"""The quantities of constraints and of maxima, as polynomials."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from dolfinx_mcc.fem.assembling.assembly import vector
from dolfinx_mcc.fem.assembling.functionals import Functional
from dolfinx_mcc.fem.assembling.layout import Layout
from dolfinx_mcc.fem.assembling.plain import PlainForms
from dolfinx_mcc.fem.assembling.pointwise import PointPolynomials
from dolfinx_mcc.fem.numbering.sites import Sites
from dolfinx_mcc.fem.stating.forms import Forms
from dolfinx_mcc.fem.stating.quantities import Quantity, is_unlimited
from dolfinx_mcc.fem.stating.terms import Monomial, check_terms
from dolfinx_mcc.model import Floats, Ints, Mask, Polynomials, Sparse

# The place of the objective's own magnitudes, before all quantities.
OBJECTIVE = -1

# The coefficients of the constraints that are linear in the control alone, the constant term of
# each row, and for each its quantity's place and its own in that.
type LinearRows = tuple[Sparse, Floats, Ints]


@dataclass(frozen=True, eq=False)
class Expanded:
    """A quantity as `rows + weights·|operands|`.

    Attributes:
        place: Among the statement's quantities, or `OBJECTIVE`.
        is_limited: Whether it belongs to a constraint, and not to `J`.
        number: The number of its constraint or its maximum.
        has_points: Whether its rows are the values of an expression at points.
    """

    place: int
    is_limited: bool
    number: int
    rows: Polynomials
    operands: Polynomials
    weights: Floats
    has_points: bool

    @property
    def name(self) -> str:
        """For messages."""
        return f"constraint {self.number}" if self.is_limited else "J"

    @property
    def is_idle(self) -> Mask:
        """The rows that an infinite entry of the data has freed from the limit or the maximum."""
        return is_unlimited(self.rows.constants) & self.has_points

    @cached_property
    def needed(self) -> Ints:
        """The other rows, without any that repeat an earlier one."""
        distinct = self.rows.distinct()[0]
        return distinct[~self.is_idle[distinct]]

    def __call__(self, point: Floats) -> Floats:
        """The quantity's values at a point."""
        return self.rows(point) + self.weights @ np.abs(self.operands(point))

    def term_sizes(self, point: Floats) -> Floats:
        """The sum of the sizes of each value's terms."""
        return self.rows.term_sizes(point) + self.weights @ self.operands.term_sizes(point)

    def substituted(self, variables: Ints, factors: Floats, num_controls: int) -> Self:
        """In other variables."""
        rows, operands = (
            part.substituted(variables, factors, num_controls)
            for part in (self.rows, self.operands)
        )
        return replace(self, rows=rows, operands=operands)


class QuantityAssembler:
    """Expands one quantity about the present values of the stand-ins. Collective.

    Attributes:
        is_linear: Whether it is a constraint's, and linear in the control alone.
    """

    def __init__(self, layout: Layout, forms: Forms, place: int, plain: PlainForms) -> None:
        self._layout, self._plain, self._place, real = layout, plain, place, layout.scalars.real
        self._functional = self._points = self._operands = None
        self._role, self.is_linear = (False, OBJECTIVE), False
        if magnitudes := forms.magnitudes.get(place):
            operands = replace(magnitudes.operands, form=real(magnitudes.operands.form))
            self._operands = PointPolynomials(layout, operands, plain.parts)
            self._weights = plain.parts.form(real(magnitudes.weights))
            self._sites = Sites(layout.sites.cells, magnitudes.values)
        if place == OBJECTIVE:
            return
        quantity, self.is_linear = forms.quantities[place], is_linear(layout, forms, place)
        self._role = quantity.is_limited, quantity.number
        is_cubic = any(term.state + term.control > 2 for term in _terms(layout, quantity)[0])
        misfits = layout.misfits_of_quantities[place]
        self._functional = Functional(quantity.form, misfits, plain, layout, is_cubic=is_cubic)
        if quantity.points:
            self._points = PointPolynomials(layout, quantity.points, plain.parts)

    def expand(self) -> Expanded:
        """In all sites and all degrees of freedom, less those values."""
        num_sites = self._layout.sites.size
        rows, operands, weights = (
            Polynomials.of(1, num_sites),
            Polynomials.of(0, num_sites),
            np.zeros(0),
        )
        if self._functional:
            rows = self._functional.terms().plus(self._plain.complex_functional(self._place).real)
        if self._points:
            rows = rows[np.zeros(self._points.size, dtype=int)] + self._points.expansion()
        if self._operands:
            operands = self._operands.expansion()
            weights = vector(self._weights, self._sites).reshape(-1, operands.size).sum(axis=0)
        expanded = Expanded(self._place, *self._role, rows, operands, weights, bool(self._points))
        if not all(
            np.isfinite(v).all() for v in (rows.coefficients, operands.coefficients, weights)
        ):
            raise ValueError(
                f"{'A constraint' if expanded.is_limited else 'J'} assembles to NaN or infinite "
                "values. Check its Functions and Constants, and any division, root or logarithm."
            )
        if np.any(weights < 0):
            raise ValueError(
                f"The factor of an abs of w in {expanded.name} is negative, which rewards a large "
                "control of either sign. That is accepted only if w has two values: write it as "
                "the difference of two components, or reward w**2."
            )
        return expanded


def is_linear(layout: Layout, forms: Forms, place: int) -> bool:
    """Whether a quantity is a constraint's, and linear in the control alone."""
    terms = set().union(*_terms(layout, quantity := forms.quantities[place]))
    is_curved = any(term.state or term.control > 1 for term in terms) or place in forms.magnitudes
    return quantity.is_limited and not (is_curved or quantity.readings)


def linear_rows(assemblers: list[QuantityAssembler], num_sites: int) -> LinearRows:
    """Those of some quantities, whose stand-ins must be zero. Collective."""
    found = [each.expand() for each in assemblers if each.is_linear]
    rows = Polynomials.stacked(num_sites, [each.rows[each.needed] for each in found])
    entries, zero = [np.broadcast_arrays(q.place, q.needed) for q in found], np.zeros(num_sites)
    return rows.jacobian(zero), rows(zero), np.hstack([np.zeros((2, 0), dtype=int), *entries])


def _terms(layout: Layout, quantity: Quantity) -> list[set[Monomial]]:
    unknowns = layout.scalars.states, layout.unknowns[-1]
    return [check_terms(form, quantity.name, *unknowns) for form in quantity.forms]

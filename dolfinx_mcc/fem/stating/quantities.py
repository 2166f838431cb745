"""What a constraint limits, or a `Maximum` compares: one number, or one at each of many points."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh
from numpy.typing import ArrayLike
from ufl.algorithms import extract_type
from ufl.classes import GeometricFacetQuantity, Restricted
from ufl.core.expr import Expr

from dolfinx_mcc.model import Floats, Mask

# An infinite entry of the data in an expression is evaluated as the first number, since ∞·0 is NaN.
# A value beyond the second one has come from such an entry, and is not limited or compared.
INFINITE, _UNLIMITED = 2.0**300, 2.0**200


def is_unlimited(values: Floats) -> Mask:
    """Which values of an expression stand for an infinite entry of its data."""
    return np.abs(values) >= _UNLIMITED


@dataclass(eq=False)
class Measured:
    """Readings as the user gave them. Their values and weights may change."""

    field: object
    points: ArrayLike
    values: ArrayLike
    weights: ArrayLike


@dataclass(frozen=True, eq=False)
class AtPoints:
    """An expression at some points in each cell, as that cell has it.

    Attributes:
        form: Has each component as the integrand on the subdomain of its number. It is never
            integrated, but can be checked and changed like any other.
        width: The number of components.
        space: As the user gave it, or None for the default.
        mesh: On whose cells it is evaluated. Like `points`, it is known once the problem is stated.
        points: The points in the reference cell.
    """

    form: ufl.Form
    width: int
    space: fem.FunctionSpace | None
    mesh: Mesh | None = None
    points: Floats | None = None

    @classmethod
    def of(cls, expression: Expr, space: fem.FunctionSpace | None) -> Self:
        """From an expression of any shape."""
        domains = ufl.domain.extract_domains(expression)
        if expression.ufl_free_indices or not domains:
            raise ValueError(
                "An expression to be limited must depend on u or w, with no free index."
            )
        if extract_type(expression, (Restricted, GeometricFacetQuantity)):
            raise ValueError(
                "An expression without a measure is evaluated within each cell, so it cannot have "
                "a jump, a side or a normal of a facet. Limit an integral of it over dS or ds."
            )
        parts = [expression[index] for index in np.ndindex(expression.ufl_shape)]
        integrals = [ufl.Integral(e, "cell", domains[0], k, {}, None) for k, e in enumerate(parts)]
        return cls(ufl.Form(integrals), len(parts), space)

    def only(self, numbers: Sequence[int]) -> Self:
        """Some of the components."""
        own = [i for i in self.form.integrals() if i.subdomain_id() in numbers]
        form = ufl.Form([i.reconstruct(subdomain_id=numbers.index(i.subdomain_id())) for i in own])
        return replace(self, form=form, width=len(numbers))

    @staticmethod
    def components(form: ufl.Form) -> dict[int, Expr]:
        """The components that do not vanish, of this form or of one that was made from it."""
        return {integral.subdomain_id(): integral.integrand() for integral in form.integrals()}


@dataclass(frozen=True, eq=False)
class Quantity:
    """The sum of a functional, some readings, and perhaps an expression at points.

    Attributes:
        readings: Each set after its factor.
        is_limited: Whether it belongs to a constraint, and not to a maximum in `J`.
        number: The number of that constraint or that maximum.
    """

    form: ufl.Form
    readings: Sequence[tuple[float, Measured]] = ()
    points: AtPoints | None = None
    is_limited: bool = True
    number: int = 0

    @property
    def name(self) -> str:
        """For messages about its terms."""
        return "a constraint" if self.is_limited else "a Maximum"

    @property
    def forms(self) -> list[ufl.Form]:
        """The functional, and any form of points."""
        return [self.form, self.points.form] if self.points else [self.form]

    def mapped(self, change: Callable[[ufl.Form], ufl.Form]) -> Self:
        """The quantity with both forms changed in the same way."""
        form, *others = map(change, self.forms)
        return replace(self, form=form, points=self.points and replace(self.points, form=others[0]))

    def times(self, factor: float) -> Self:
        """A multiple."""
        readings = [(factor * f, measured) for f, measured in self.readings]
        return replace(self.mapped(lambda form: factor * form), readings=readings)

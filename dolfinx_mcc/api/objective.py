"""The parts of an objective that UFL has no form for."""

from collections.abc import Sequence
from dataclasses import replace

import ufl
from dolfinx import fem
from ufl.core.expr import Expr

from dolfinx_mcc.api.sealed import Sealed
from dolfinx_mcc.fem import arguments
from dolfinx_mcc.fem.stating.quantities import AtPoints, Measured, Quantity
from dolfinx_mcc.fem.stating.squares import square_of
from dolfinx_mcc.fem.stating.statement import Modal


class Objective(Sealed):
    """The sum of a UFL functional, some readings with their factors, maxima and eigenvalues."""

    # NumPy's numbers must leave a product to this class.
    __array_ufunc__ = None

    form: ufl.Form
    readings: tuple[tuple[float, Measured], ...]
    maxima: tuple[list[Quantity], ...]
    modals: tuple[Modal, ...]

    def __init__(
        self,
        form: ufl.Form,
        readings: tuple[tuple[float, Measured], ...] = (),
        maxima: tuple[list[Quantity], ...] = (),
        modals: tuple[Modal, ...] = (),
    ) -> None:
        self.form, self.readings, self.maxima, self.modals = form, readings, maxima, modals

    def __add__(self, other: object) -> "Objective":
        if isinstance(other, Objective):
            sums = self.readings + other.readings, self.maxima + other.maxima
            return Objective(self.form + other.form, *sums, self.modals + other.modals)
        if isinstance(other, ufl.Form) or (isinstance(other, int) and other == 0):
            return Objective(self.form + other, self.readings, self.maxima, self.modals)
        return NotImplemented

    def __mul__(self, factor: float | fem.Constant) -> "Objective":
        if isinstance(factor, fem.Constant) and not (self.readings or self.maxima or self.modals):
            return Objective(factor * self.form)
        if isinstance(factor, fem.Constant):
            raise TypeError(
                "Readings take only a number as a factor, and so does a Maximum or an Eigenvalue. "
                "Their weights, or the Constants in its forms, can change."
            )
        factor = arguments.number("The factor of Readings, a Maximum or a Squared", factor)
        if factor < 0 and self.maxima:
            raise ValueError(
                "A Maximum with a negative factor rewards the best case. Solve for each case "
                "alone. To raise the worst of several values, write Maximum([-J1, -J2])."
            )
        readings = tuple((factor * f, measured) for f, measured in self.readings)
        maxima = tuple([case.times(factor) for case in cases] for cases in self.maxima)
        modals = tuple(replace(modal, factor=factor * modal.factor) for modal in self.modals)
        return Objective(
            factor * self.form, readings, maxima if factor else (), modals if factor else ()
        )

    def __truediv__(self, divisor: float) -> "Objective":
        return self * (1 / divisor)

    def __neg__(self) -> "Objective":
        return self * -1

    def __sub__(self, other: "ufl.Form | Objective") -> "Objective":
        return self + -other

    def __rsub__(self, other: ufl.Form) -> "Objective":
        return -self + other

    __radd__, __rmul__ = __add__, __mul__


class Maximum(Objective):
    """The worst case, to be `J` or to be added to it.

    Args:
        cases: A list, of which each entry may be anything that `J` may be. Or an expression without
            a measure, whose components are compared at all interpolation points.
        space: Has those points. By default DG0, whose points are the cells' midpoints.

    Example:
        `Maximum(u, space=u.function_space)` is the peak of a temperature.
    """

    def __init__(
        self,
        cases: Sequence[ufl.Form | Objective] | Expr,
        *,
        space: fem.FunctionSpace | None = None,
    ) -> None:
        if not isinstance(cases, Expr) and not (isinstance(cases, list | tuple) and cases):
            raise TypeError("Maximum takes a list of forms, or an expression without a measure.")
        listed = [cases] if isinstance(cases, Expr) else cases
        found = [quantity for case in listed for quantity in quantities_of(case, space)]
        super().__init__(ufl.Form([]), maxima=(found,))


class Squared(Objective):
    """The squared magnitude of an integral. Any multiple of it may stand wherever `J` may.

    Args:
        form: A functional that is affine in `u` and in `w`, real or complex.

    Example:
        `-Squared(inner(u, mode) * ds)` rewards the power in a mode, and
        `10 * Squared((w - 0.5) * dx)` fines a volume that is not one half.
    """

    def __init__(self, form: ufl.Form) -> None:
        if not isinstance(form, ufl.Form) or form.arguments() or form.empty():
            raise TypeError(
                "Squared takes a functional: an expression in u and w times a measure, without "
                "test or trial functions."
            )
        super().__init__(square_of(form))


def quantities_of(given: object, space: object) -> list[Quantity]:
    """The quantities whose largest value is that of a form, an objective or an expression."""
    if isinstance(given, Expr):
        own = None if space is None else arguments.instance("space", space, fem.FunctionSpace)
        return [Quantity(ufl.Form([]), points=AtPoints.of(given, own))]
    if space is not None:
        raise ValueError("space is for an expression without a measure. A form has one value.")
    if not isinstance(given, Objective):
        return [Quantity(given)]
    if given.modals:
        raise ValueError(
            "An Eigenvalue can be limited only by itself or times a number, and cannot be a case "
            "of a Maximum. Give each its own Constraint."
        )
    if len(given.maxima) > 1:
        raise ValueError(
            "A sum of several Maximums can be J, but cannot be limited or compared. List the sums "
            "of their cases in one Maximum."
        )
    cases = given.maxima[0] if given.maxima else [Quantity(ufl.Form([]))]
    return [
        replace(case, form=case.form + given.form, readings=[*case.readings, *given.readings])
        for case in cases
    ]

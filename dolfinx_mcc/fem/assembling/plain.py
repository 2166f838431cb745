"""The user's own forms, assembled by DOLFINx as they are."""

from collections import defaultdict

import numpy as np

from dolfinx_mcc.fem.assembling import assembly
from dolfinx_mcc.fem.assembling.compiler import Compiler
from dolfinx_mcc.fem.assembling.layout import Layout
from dolfinx_mcc.fem.assembling.pointwise import PointValues
from dolfinx_mcc.fem.stating.forms import Forms
from dolfinx_mcc.fem.stating.quantities import is_unlimited
from dolfinx_mcc.model import Floats


class PlainForms:
    """Evaluates forms at any `(u, w)`, in stand-ins for the user's Functions. Collective.

    The methods that begin with `complex` keep any imaginary part, and the others drop it.

    Attributes:
        state: The values of all degrees of freedom.
        parts: Compiles real forms that were derived from these, to be assembled at the same point.
    """

    def __init__(self, layout: Layout, forms: Forms) -> None:
        self._dofs, self._sites, self.team = layout.dofs, layout.sites, layout.team
        self._misfits, self.is_complex = layout.misfits, layout.scalars.is_complex
        self._own = self.parts = Compiler(layout, layout.unknowns, np.float64)
        if self.is_complex:
            self._own = Compiler(layout, layout.statement.unknowns, np.complex128)
        self._residuals, (self._objective, *self._functionals) = (
            [self._own.form(form) for form in group]
            for group in (forms.residuals, [forms.objective, *(q.form for q in forms.quantities)])
        )
        self._quantities, self._misfits_of = forms.quantities, layout.misfits_of_quantities
        self._points = [
            quantity.points and PointValues(layout, quantity.points, self._own)
            for quantity in forms.quantities
        ]

    def move_to(self, state: Floats, control: Floats) -> None:
        """Set the values of all degrees of freedom and of all sites."""
        self.state, arrays, own = state, self._dofs.local(state), self._sites.local(control)
        self.parts.move_to([*arrays, own])
        if self.is_complex:
            self._own.move_to([*self._dofs.joined(arrays), own])

    def residual(self) -> Floats:
        """`F`, without any boundary condition."""
        spaces = self._dofs.spaces
        arrays = [*map(assembly.local_vector, self._residuals, spaces[:: len(self._dofs.units)])]
        parts = zip(spaces, self._dofs.parts(arrays), strict=True)
        return np.concatenate([space.summed(part) for space, part in parts])

    def complex_objective(self) -> complex:
        """`J`, without any `Maximum`."""
        misfit = self._misfits.value(self._own.stand_ins)
        return assembly.scalar(self.team, self._objective) + misfit

    def objective(self) -> float:
        """The real part of `J`, without any `Maximum`."""
        return self.complex_objective().real

    def whole_objective(self) -> float:
        """`J`."""
        return self.objective() + sum(map(np.nanmax, self.values(is_limited=False)))

    def complex_functional(self, place: int) -> complex:
        """A quantity's form and readings."""
        misfit = self._misfits_of[place].value(self._own.stand_ins)
        return assembly.scalar(self.team, self._functionals[place]) + misfit

    def complex_quantity(self, place: int) -> np.ndarray:
        """A quantity's values."""
        points = self._points[place]
        return self.complex_functional(place) + (points.values() if points else np.zeros(1))

    def quantity(self, place: int) -> Floats:
        """A quantity's real values, with NaN where an infinite entry lifts the limit."""
        values = self.complex_quantity(place).real
        return np.where(is_unlimited(values), np.nan, values) if self._points[place] else values

    def values(self, *, is_limited: bool) -> list[Floats]:
        """All real values of each constraint, or of each `Maximum`."""
        found = defaultdict(list)
        for place, quantity in enumerate(self._quantities):
            if quantity.is_limited == is_limited:
                found[quantity.number].append(self.quantity(place))
        return [np.concatenate(parts) for parts in found.values()]

    def nearest_values(self, limits: Floats) -> list[float]:
        """For each constraint, the one of its values that has the least room."""
        found = []
        for values, lower, upper in zip(self.values(is_limited=True), *limits, strict=True):
            excess = np.nan_to_num(np.maximum(lower - values, values - upper), nan=-np.inf)
            found.append(float(values[np.argmax(excess)]))
        return self.team.agree(found)

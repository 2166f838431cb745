"""The user's own forms, assembled by DOLFINx as they are."""

from collections import defaultdict
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from dolfinx_mcc.fem.assembling import assembly
from dolfinx_mcc.fem.assembling.integrals import as_given
from dolfinx_mcc.fem.assembling.layout import Layout
from dolfinx_mcc.fem.assembling.pointwise import PointValues
from dolfinx_mcc.fem.stating.forms import Forms
from dolfinx_mcc.model import Floats


class PlainForms:
    """Evaluates forms at any `(u, w)`, in stand-ins for the user's Functions. Collective.

    Attributes:
        stand_ins: The private Function for each state, and for `w`.
    """

    def __init__(self, layout: Layout, forms: Forms) -> None:
        self._dofs, self._sites, self.team = layout.dofs, layout.sites, layout.team
        statement, self._misfits = layout.statement, layout.misfits
        self._options = statement.options
        self.team.check()
        self.stand_ins = {given: fem.Function(given.function_space) for given in statement.unknowns}
        *self.states, self.control = self.stand_ins.values()
        self._residuals, (self._objective, *self._functionals) = (
            [self._compiled(as_given(form, self.stand_ins)) for form in group]
            for group in (forms.residuals, [forms.objective, *(q.form for q in forms.quantities)])
        )
        self._quantities, self._misfits_of = forms.quantities, layout.misfits_of_quantities
        self._points = [
            quantity.points and PointValues(layout, quantity.points, self.stand_ins)
            for quantity in forms.quantities
        ]

    def compiled(self, part: ufl.Form) -> fem.Form:
        """A form that was derived from these, in the stand-ins."""
        return self._compiled(ufl.replace(part, self.stand_ins))

    def move_to(self, state: Floats, control: Floats) -> None:
        """Set the values of all degrees of freedom and of all sites."""
        parts = zip(self.states, self._dofs.spaces, self._dofs.split(state), strict=True)
        for function, space, values in parts:
            function.x.array[:] = values[space.of_local]
        self.control.x.array[:] = control[self._sites.of_local]

    def residual(self) -> Floats:
        """`F`, without any boundary condition."""
        return np.concatenate([*map(assembly.vector, self._residuals, self._dofs.spaces)])

    def objective(self) -> float:
        """`J`, without any `Maximum`."""
        return assembly.scalar(self.team, self._objective) + self._misfits.value(self.stand_ins)

    def whole_objective(self) -> float:
        """`J`."""
        return self.objective() + sum(part.max() for part in self.values(is_limited=False))

    def functional(self, place: int) -> float:
        """A quantity's form and readings."""
        misfit = self._misfits_of[place].value(self.stand_ins)
        return assembly.scalar(self.team, self._functionals[place]) + misfit

    def quantity(self, place: int) -> Floats:
        """A quantity's values."""
        points = self._points[place]
        return self.functional(place) + (points.values() if points else np.zeros(1))

    def values(self, *, is_limited: bool) -> list[Floats]:
        """All those of each constraint, or of each `Maximum`."""
        found = defaultdict(list)
        for place, quantity in enumerate(self._quantities):
            if quantity.is_limited == is_limited:
                found[quantity.number].append(self.quantity(place))
        return [np.concatenate(parts) for parts in found.values()]

    def _compiled(self, form: ufl.Form) -> Any:  # noqa: ANN401
        self.team.check()
        return None if form.empty() else fem.form(form, **self._options)

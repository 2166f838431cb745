"""The user's own forms, assembled by DOLFINx as they are."""

import numpy as np
from dolfinx import fem

from dolfinx_mcc.fem import assembly
from dolfinx_mcc.fem.cells import Cells
from dolfinx_mcc.fem.integrals import as_given
from dolfinx_mcc.fem.numbering import NumberedSpace
from dolfinx_mcc.fem.statement import Statement
from dolfinx_mcc.model import Floats


class PlainForms:
    """Evaluates forms at any `(u, w)`, in stand-ins for the user's two Functions. Collective.

    Attributes:
        stand_ins: The private Function for each of `u` and `w`.
    """

    def __init__(self, statement: Statement, dofs: NumberedSpace, cells: Cells) -> None:
        self._dofs, self._cells, self.team = dofs, cells, cells.team
        self.team.check()
        unknowns = (statement.state, statement.control)
        self.stand_ins = {given: fem.Function(given.function_space) for given in unknowns}
        self.state, self.control = self.stand_ins.values()
        forms = [as_given(form, self.stand_ins) for form in statement.forms]
        self.team.check()
        self._residual, self._objective, *self._constraints = (
            fem.form(form, **statement.options) for form in forms
        )

    def move_to(self, state: Floats, control: Floats) -> None:
        """Set the values of all degrees of freedom and of all mesh cells."""
        self.state.x.array[:] = state[self._dofs.of_local]
        own_dofs = self.control.function_space.dofmap.list
        self.control.x.array[own_dofs] = control[self._cells.of_cell]

    def residual(self) -> Floats:
        """`F`, without any boundary condition."""
        return assembly.vector(self._residual, self._dofs)

    def objective(self) -> float:
        """`J`."""
        return assembly.scalar(self.team, self._objective)

    def constraints(self) -> Floats:
        """The value of each constraint's form."""
        return np.array([assembly.scalar(self.team, form) for form in self._constraints])

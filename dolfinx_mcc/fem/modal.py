"""A user's eigenvalue problem: its two forms as a pencil, and vectors back to Functions.

The forms are assembled as the equations of two states, so they may have all that a residual may.
"""

from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse as sp
import ufl
from dolfinx import fem

from dolfinx_mcc.backends.factor import is_positive_definite
from dolfinx_mcc.equation.pencil import AffineMatrix, Pencil
from dolfinx_mcc.fem import arguments
from dolfinx_mcc.fem.assembling.assembler import Assembler
from dolfinx_mcc.fem.assembling.layout import Layout
from dolfinx_mcc.fem.numbering.parts import Parts
from dolfinx_mcc.fem.outline import sizes_of
from dolfinx_mcc.fem.stating.forms import Forms
from dolfinx_mcc.fem.stating.statement import Modal, Statement
from dolfinx_mcc.fem.stating.terms import UnsupportedTermError, check_terms
from dolfinx_mcc.model import AdmissibleSet, Floats
from dolfinx_mcc.model.arrays import largest, scale_both
from dolfinx_mcc.runtime import memory

# Beside its diagonal, a matrix is symmetric and semidefinite to within this.
_ROUNDING = 1e-11
_BUCKLING = "Buckling is not supported: its geometric stiffness has the state, and is indefinite."


class ModalForms:
    """The compiled forms of one. All methods are collective."""

    def __init__(self, modal: Modal, given: Layout, parts: Parts, budget: float) -> None:
        self.modal, self._parts, stated = modal, parts, given.statement
        states = [
            fem.Function(modal.space, name="p", dtype=stated.states[0].dtype) for _ in range(2)
        ]
        forms = [*map(ufl.action, (modal.stiffness, modal.mass), states)]
        if any(state in form.coefficients() for form in forms for state in stated.states):
            raise ValueError(f"The forms of an Eigenvalue must not have the state u. {_BUCKLING}")
        for form, state, name in zip(forms, states, "am", strict=True):
            try:
                check_terms(form, "F", [state], stated.control)
            except UnsupportedTermError as error:
                raise ValueError(
                    f"The form {name} of an Eigenvalue must be affine in w. Leave out any power of "
                    f"w: with levels of 0 and 1 it changes nothing. As a residual: {error}"
                ) from None
        own: dict[str, Any] = {
            "forms": Forms(forms, ufl.Form([]), []),
            "readings": (),
            "limits": (),
            "modals": (),
        }
        self._statement = replace(
            stated, **own, states=states, num_shown=2, has_list=True, bcs=modal.bcs
        )
        if given.team.any(self._statement.has_imaginary_numbers()):
            raise ValueError("The forms of an Eigenvalue must be real and symmetric, not complex.")
        needed = memory.for_assembly(*sizes_of(self._statement))
        memory.require(needed, budget, "An Eigenvalue needs its whole matrices. Assembling them")
        self._layout = Layout(self._statement, given.cells, given.sites)
        self._assembler = Assembler(self._layout, self._statement.forms)
        self._size = self._layout.dofs.size // 2
        self._free = np.zeros(0, int)

    @property
    def statement(self) -> Statement:
        """For the data of the forms."""
        return self._statement

    def pencil(self, admissible: AdmissibleSet) -> Pencil:
        """With the present data. The Dirichlet values count as zero."""
        if not admissible.is_finite:
            raise ValueError("With an Eigenvalue, the control needs finite bounds.")
        self._layout.scalars.refresh()
        forms, modal = self._assembler.assemble(), self.modal
        self._free = np.flatnonzero(np.isnan(forms.prescribed[: self._size]))
        matrices = []
        for dofs in (self._free, self._free + self._size):
            place = np.full(2 * self._size, -1)
            place[dofs] = np.arange(len(dofs))
            slots = np.flatnonzero(place[forms.slot_dofs] >= 0)
            blocks = (
                forms.operator[dofs][:, dofs],
                sp.csr_array(forms.cell_coupling[dofs][:, slots]),
            )
            labels = place[forms.slot_dofs[slots]], self._parts.labels[forms.slot_sites[slots]]
            matrices.append(AffineMatrix(*blocks, *labels, self._parts.size))
        stiffness, mass = matrices
        _check(stiffness, mass, admissible, forms.is_3d)
        if modal.number is None:
            return Pencil(stiffness, mass, forms.is_3d, -modal.factor, -np.inf)
        limit = arguments.number("The limit of an Eigenvalue", modal.limit) / modal.factor
        return Pencil(stiffness, mass, forms.is_3d, 0.0, limit)

    def function(self, vector: Floats) -> fem.Function:
        """A mode."""
        found = self._layout.dofs.function(self._twice(vector), "mode")
        assert isinstance(found, list)
        found[0].name = "mode"
        return found[0]

    def products(self, mode: fem.Function, control: Floats) -> tuple[Floats, Floats, Floats]:
        """A mode's free values, and `a` and `m` applied to it by DOLFINx's own assembly."""
        plain, values = self._assembler.plain, self._layout.dofs.values("A mode", mode)
        plain.move_to(values, control[self._parts.labels])
        stiff, heavy = plain.residual().reshape(2, -1)[:, self._free]
        return values[self._free], stiff, heavy

    def _twice(self, vector: Floats) -> Floats:
        values = np.zeros((2, self._size))
        values[:, self._free] = vector
        return values.ravel()


def _check(
    stiffness: AffineMatrix, mass: AffineMatrix, admissible: AdmissibleSet, is_3d: bool
) -> None:
    """At each bound, and at a mixture of the two."""
    if not stiffness.base.shape[0]:
        raise ValueError("The bcs of the Eigenvalue leave no degree of freedom.")
    for control in (admissible.lower, admissible.upper, admissible.mixtures(1)[0]):
        matrices = {"a": stiffness.at(control), "m": mass.at(control)}
        for name, matrix in matrices.items():
            if not np.isfinite(matrix.data).all():
                raise ValueError(f"The form {name} of an Eigenvalue assembles to NaN or infinity.")
            sizes = abs(matrix).sum(axis=1)
            scales = np.where(sizes > 0, sizes, 1.0) ** -0.5
            if (
                largest(np.abs(scale_both(sp.csr_array(matrix - matrix.T), scales, scales).data))
                > _ROUNDING
            ):
                raise ValueError(f"The form {name} of an Eigenvalue is not symmetric.")
        seen = np.flatnonzero(abs(matrices["m"]).sum(axis=1))
        if not len(seen):
            raise ValueError(
                "The form m of an Eigenvalue vanishes at a bound of w, where the eigenvalue is "
                "infinite. Give the void a little mass."
            )
        if not is_positive_definite(matrices["m"][seen][:, seen], _ROUNDING**0.5, is_3d):
            raise ValueError(
                f"The form m of an Eigenvalue is no mass: it can be negative. {_BUCKLING}"
            )
        if np.any(abs(matrices["a"]).sum(axis=1) + abs(matrices["m"]).sum(axis=1) == 0):
            raise ValueError(
                "At a bound of w, both forms of an Eigenvalue vanish at some node. Give the void a "
                "little stiffness, and much less mass."
            )

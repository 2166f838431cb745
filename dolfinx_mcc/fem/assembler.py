"""All parts of a problem's forms, compiled once and assembled on demand."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sp
import ufl
from dolfinx import fem

from dolfinx_mcc.fem.assembly import matrix, vector
from dolfinx_mcc.fem.cells import Cells
from dolfinx_mcc.fem.forms import broken, split_forms
from dolfinx_mcc.fem.numbering import NumberedSpace
from dolfinx_mcc.fem.plain import PlainForms
from dolfinx_mcc.fem.statement import Statement
from dolfinx_mcc.model import Floats, Ints, Sparse


@dataclass(frozen=True, eq=False)
class Assembled:
    """A problem's forms as matrices over all degrees of freedom and all mesh cells.

    The residual is `operator·u + cell_coupling·z + control_coupling·w − source`, where
    `z[cell, a]` is the cell's control times its `a`-th degree of freedom. The objective is
    `½vᵀ·hessian·v + linear·v + constant` for `v = (u, w)`.

    Attributes:
        cell_dofs: The degrees of freedom of each cell.
        prescribed: The Dirichlet value of each degree of freedom, or NaN if it is free.
        constraint_rows: The coefficients of each linear constraint.
        constraint_offsets: Their constant terms.
    """

    operator: Sparse
    cell_coupling: Sparse
    control_coupling: Sparse
    source: Floats
    hessian: Sparse
    linear: Floats
    constant: float
    cell_dofs: Ints
    prescribed: Floats
    constraint_rows: Sparse
    constraint_offsets: Floats

    @cached_property
    def cell_curvature(self) -> Floats:
        """For each dof that `J` sees, the largest diagonal entry of the Hessian in its cells.

        An entry is rounded like the largest one of its cell. So where a basis function nearly
        vanishes at a point that `J` reads, its own entries are mostly noise.
        """
        diagonal, largest = self.hessian.diagonal(), np.zeros(self.hessian.shape[0])
        np.maximum.at(largest, self.cell_dofs, diagonal[self.cell_dofs].max(axis=1, keepdims=True))
        return largest * (abs(self.hessian).sum(axis=1) > 0)


class Assembler:
    """Assembles a problem in the package's numbering. All methods are collective.

    Attributes:
        plain: The user's forms as they are. The parts are evaluated at its stand-ins.
    """

    def __init__(self, statement: Statement, dofs: NumberedSpace, cells: Cells) -> None:
        self.dofs, self.cells, self.team, self._bcs = dofs, cells, cells.team, statement.bcs
        self.plain = PlainForms(statement, dofs, cells)
        broken_space = broken(dofs.space)

        def compiled(residual: ufl.Form | None, functional: ufl.Form) -> dict[str, fem.Form]:
            parts = split_forms(residual, functional, self.plain.stand_ins, broken_space)
            self.team.check()
            return {key: fem.form(form, **statement.options) for key, form in parts.items()}

        self._parts = compiled(statement.residual, statement.objective)
        self._constraints = [compiled(None, form) for form in statement.constraints]
        self.cell_dofs = cells.gather_by_cell(dofs.of_cell)
        owned = broken_space.dofmap.list[: cells.num_owned]
        in_cells = broken_space.dofmap.index_map.local_to_global(owned.ravel()).reshape(owned.shape)
        self._broken_of_global = np.argsort(cells.gather_by_cell(in_cells).ravel())

    def assemble(self) -> Assembled:
        """All parts, about `u = 0` and `w = 0`."""
        team, dofs, cells, parts, plain = self.team, self.dofs, self.cells, self._parts, self.plain
        u, w = dofs.of_global, cells.of_global
        plain.move_to(np.zeros(dofs.size), np.zeros(cells.size))
        mixed = matrix(team, parts.get("J_uw"), u, w)
        hessian = sp.block_array(
            [
                [matrix(team, parts.get("J_uu"), u, u), mixed],
                [mixed.T, matrix(team, parts.get("J_ww"), w, w)],
            ],
            format="csr",
        )
        rows = [sp.csr_array(vector(c.get("J_w"), cells)[None, :]) for c in self._constraints]
        return Assembled(
            operator=matrix(team, parts.get("F_u"), u, u),
            cell_coupling=matrix(team, parts.get("F_uw"), u, self._broken_of_global),
            control_coupling=matrix(team, parts.get("F_w"), u, w),
            source=-plain.residual(),
            hessian=sp.csr_array((hessian + hessian.T) / 2),
            linear=self.gradient(),
            constant=plain.objective(),
            cell_dofs=self.cell_dofs,
            prescribed=self._prescribed(),
            constraint_rows=sp.vstack([sp.csr_array((0, cells.size)), *rows], format="csr"),
            constraint_offsets=plain.constraints(),
        )

    def gradient(self) -> Floats:
        """The gradient of `J` at the present values of the stand-ins."""
        by_state, by_control = self._parts.get("J_u"), self._parts.get("J_w")
        return np.concatenate([vector(by_state, self.dofs), vector(by_control, self.cells)])

    def _prescribed(self) -> Floats:
        values, is_set = np.zeros(len(self.dofs.of_local)), np.zeros(len(self.dofs.of_local), bool)
        for bc in self._bcs:
            bc.set(values)
            is_set[bc.dof_indices()[0]] = True
        values, is_set = self.dofs.gather(values), self.dofs.gather(is_set)
        if not np.all(np.isfinite(values)):
            raise ValueError("A Dirichlet value in bcs is NaN or infinite.")
        return np.where(is_set, values, np.nan)

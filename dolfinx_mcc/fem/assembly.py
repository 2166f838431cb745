"""Assemble forms on the distributed mesh, and give every rank the whole result."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import scipy.sparse as sp
from dolfinx import fem, la
from dolfinx.fem import petsc

from dolfinx_mcc.fem.cells import Cells
from dolfinx_mcc.fem.numbering import NumberedSpace
from dolfinx_mcc.model import Floats, Ints, Sparse
from dolfinx_mcc.runtime import Team

if TYPE_CHECKING:
    from dolfinx_mcc.fem.plain import PlainForms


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
    """Assembles compiled forms in the package's numbering. All methods are collective."""

    def __init__(self, dofs: NumberedSpace, cells: Cells, broken_space: fem.FunctionSpace) -> None:
        self.dofs, self.cells, self.team = dofs, cells, cells.team
        self.cell_dofs = cells.gather_by_cell(dofs.of_cell)
        owned = broken_space.dofmap.list[: cells.num_owned]
        in_cells = broken_space.dofmap.index_map.local_to_global(owned.ravel()).reshape(owned.shape)
        self._broken_of_global = np.argsort(cells.gather_by_cell(in_cells).ravel())

    def assemble(
        self,
        parts: dict[str, fem.Form],
        bcs: Sequence[fem.DirichletBC],
        constraints: Sequence[dict[str, fem.Form]],
        plain: "PlainForms",
    ) -> Assembled:
        """Assemble the parts of `split_forms`, and those of each constraint."""
        team, dofs, cells = self.team, self.dofs, self.cells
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
        rows = [sp.csr_array(vector(c.get("J_w"), cells)[None, :]) for c in constraints]
        return Assembled(
            operator=matrix(team, parts.get("F_u"), u, u),
            cell_coupling=matrix(team, parts.get("F_uw"), u, self._broken_of_global),
            control_coupling=matrix(team, parts.get("F_w"), u, w),
            source=-plain.residual(),
            hessian=sp.csr_array((hessian + hessian.T) / 2),
            linear=self.gradient(parts),
            constant=plain.objective(),
            cell_dofs=self.cell_dofs,
            prescribed=self._prescribed(bcs),
            constraint_rows=sp.vstack([sp.csr_array((0, cells.size)), *rows], format="csr"),
            constraint_offsets=plain.constraints(),
        )

    def gradient(self, parts: dict[str, fem.Form]) -> Floats:
        """The gradient of `J` at the present values of the stand-ins."""
        by_state, by_control = parts.get("J_u"), parts.get("J_w")
        return np.concatenate([vector(by_state, self.dofs), vector(by_control, self.cells)])

    def _prescribed(self, bcs: Sequence[fem.DirichletBC]) -> Floats:
        values, is_set = np.zeros(len(self.dofs.of_local)), np.zeros(len(self.dofs.of_local), bool)
        for bc in bcs:
            bc.set(values)
            is_set[bc.dof_indices()[0]] = True
        values, is_set = self.dofs.gather(values), self.dofs.gather(is_set)
        if not np.all(np.isfinite(values)):
            raise ValueError("A Dirichlet value in bcs is NaN or infinite.")
        return np.where(is_set, values, np.nan)


def matrix(team: Team, form: fem.Form | None, rows: Ints, columns: Ints) -> Sparse:
    """Assemble with PETSc, and renumber DOLFINx's global rows and columns."""
    shape = (len(rows), len(columns))
    if form is None:
        return sp.csr_array(shape)
    team.check()
    assembled = petsc.assemble_matrix(form)
    assembled.assemble()
    pieces = team.gather(assembled.getValuesCSR())
    assembled.destroy()
    lengths = np.concatenate([np.diff(starts) for starts, _, _ in pieces])
    indices, entries = (np.concatenate([piece[part] for piece in pieces]) for part in (1, 2))
    by_global = sp.csr_array((entries, columns[indices], np.append(0, np.cumsum(lengths))), shape)
    result = by_global[np.argsort(rows)]
    result.eliminate_zeros()
    result.sort_indices()
    return result


def vector(form: fem.Form | None, numbering: NumberedSpace) -> Floats:
    """Assemble a linear form."""
    if form is None:
        return np.zeros(numbering.size)
    numbering.team.check()
    assembled = fem.assemble_vector(form)
    assembled.scatter_reverse(la.InsertMode.add)
    return numbering.gather(assembled.array)


def scalar(team: Team, form: fem.Form | None) -> float:
    """Assemble a functional."""
    return 0.0 if form is None else sum(team.gather(fem.assemble_scalar(form).real))

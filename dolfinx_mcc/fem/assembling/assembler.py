"""All parts of a problem's forms, compiled once and assembled on demand."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from dolfinx_mcc.fem.assembling.assembly import blocked
from dolfinx_mcc.fem.assembling.functionals import Functional, compiled_blocks
from dolfinx_mcc.fem.assembling.integrals import self_contained
from dolfinx_mcc.fem.assembling.layout import Layout
from dolfinx_mcc.fem.assembling.plain import PlainForms
from dolfinx_mcc.fem.assembling.products import Products
from dolfinx_mcc.fem.assembling.quantities import (
    OBJECTIVE,
    Expanded,
    QuantityAssembler,
    linear_rows,
)
from dolfinx_mcc.fem.stating.forms import Forms
from dolfinx_mcc.fem.stating.terms import check_terms
from dolfinx_mcc.model import Floats, Ints, Sparse
from dolfinx_mcc.model.arrays import compact


@dataclass(frozen=True, eq=False)
class Assembled:
    """A problem's forms as matrices over all degrees of freedom and all sites of the control.

    The residual is `operator·u + cell_coupling·z + control_coupling·w − source`, where
    `z = u[slot_dofs]·w[slot_sites]`. The objective is
    `½vᵀ·hessian·v + linear·v + constant` for `v = (u, w)`.

    Attributes:
        cell_dofs: For each component of each state, its degrees of freedom in each cell.
        multiplies_derivatives: Whether the control multiplies a derivative of a state.
        prescribed: The Dirichlet value of each degree of freedom, or NaN if it is free.
        constraint_rows: The coefficients of the constraints that are linear in the control alone.
        constraint_offsets: The constant term of each of those rows.
        constraint_entries: For each of those rows, its quantity's place, and its own in that.
        cubic: If `J` also has a term `½uᵀ·matrix·z`: that matrix, and its slots' dofs and sites.
    """

    operator: Sparse
    cell_coupling: Sparse
    control_coupling: Sparse
    source: Floats
    hessian: Sparse
    linear: Floats
    constant: float
    slot_dofs: Ints
    slot_sites: Ints
    cell_dofs: list[Ints]
    multiplies_derivatives: bool
    is_3d: bool
    prescribed: Floats
    constraint_rows: Sparse
    constraint_offsets: Floats
    constraint_entries: Ints
    cubic: tuple[Sparse, Ints, Ints] | None = None

    @cached_property
    def fields(self) -> Ints:
        """For each degree of freedom, its place in `cell_dofs`."""
        fields = np.zeros(len(self.source), dtype=np.int64)
        for field, dofs in enumerate(self.cell_dofs):
            fields[dofs] = field
        return fields

    @cached_property
    def cell_curvature(self) -> Floats:
        """For each dof that `J` sees, the largest diagonal entry of the Hessian in its cells.

        An entry is rounded like the largest one of its cell. So where a basis function nearly
        vanishes at a point that `J` reads, its own entries are mostly noise.
        """
        is_seen = abs(self.hessian).sum(axis=1) > 0
        return self.largest_nearby(self.hessian.diagonal()) * is_seen

    def largest_nearby(self, values: Floats) -> Floats:
        """For each dof, the largest magnitude of its field in its cells. Later entries get zero."""
        found = np.zeros(len(values))
        for dofs in self.cell_dofs:
            np.maximum.at(found, dofs, np.abs(values[dofs]).max(axis=1, keepdims=True))
        return found

    def products(self, state: Floats, control: Floats) -> Floats:
        """`z`."""
        return state[self.slot_dofs] * control[self.slot_sites]


class Assembler:
    """Assembles a problem in the package's numbering. All methods are collective.

    Attributes:
        plain: The user's forms as they are. The parts are evaluated at its stand-ins.
        objective: The parts of `J`.
    """

    def __init__(self, layout: Layout, forms: Forms) -> None:
        statement, dofs, sites, cells = layout.statement, layout.dofs, layout.sites, layout.cells
        self._dofs, self._sites, self._is_3d = dofs, sites, cells.mesh.topology.dim == 3
        terms = [
            (name, term)
            for name, form in forms.named()
            for term in check_terms(form, name, statement.states, statement.control)
        ]
        self._multiplies_derivatives = any(
            name == "F" and term.control and term.differentiated for name, term in terms
        )
        self.plain = plain = PlainForms(layout, forms)
        self._numberings = [*dofs.spaces, sites]
        residuals = layout.scalars.equations([*map(self_contained, forms.residuals)])
        forms = replace(forms, residuals=[]).mapped(self_contained).mapped(layout.scalars.real)
        is_cubic = any(name == "J" and term.state + term.control > 2 for name, term in terms)
        self.objective = Functional(
            forms.objective, layout.misfits, plain, layout, is_cubic=is_cubic
        )
        self._jacobian = compiled_blocks(dict(enumerate(residuals)), plain.parts, upper=False)
        self._products = Products(residuals, plain.parts, layout)
        places = [OBJECTIVE] * (OBJECTIVE in forms.magnitudes) + [*range(len(forms.quantities))]
        self._quantities = [QuantityAssembler(layout, forms, place, plain) for place in places]
        self._cell_dofs = [
            compact(start + cells.gather_by_cell(space.of_local[part.dofs[part.space.dofmap.list]]))
            for space, start in zip(dofs.spaces, dofs.starts, strict=False)
            for part in space.components
        ]

    def assemble(self) -> Assembled:
        """All parts, about `u = 0` and `w = 0`."""
        plain, sites, size = self.plain, self._sites, self._dofs.size
        plain.move_to(np.zeros(size), np.zeros(sites.size))
        jacobian = blocked(self._jacobian, self._numberings)[:size]
        rows, offsets, entries = linear_rows(self._quantities, sites.size)
        return Assembled(
            operator=jacobian[:, :size],
            cell_coupling=self._products.assemble(),
            control_coupling=jacobian[:, size:],
            source=-plain.residual(),
            hessian=self.objective.hessian(),
            linear=self.objective.gradient(),
            constant=plain.objective(),
            slot_dofs=self._products.slot_dofs,
            slot_sites=self._products.slot_sites,
            cell_dofs=self._cell_dofs,
            multiplies_derivatives=self._multiplies_derivatives,
            is_3d=self._is_3d,
            prescribed=self._dofs.prescribed(),
            constraint_rows=rows,
            constraint_offsets=offsets,
            constraint_entries=entries,
            cubic=self.objective.cubic(),
        )

    def about(self, forms: Assembled, control: Floats) -> Assembled:
        """The forms with the residual's `w` counted from a control, at which it is assembled."""
        if not control.any():
            return forms
        size = self._dofs.size
        self.plain.move_to(np.zeros(size), control)
        operator = blocked(self._jacobian, self._numberings)[:size, :size]
        return replace(forms, operator=operator, source=-self.plain.residual())

    def quantities(self, state: Floats, control: Floats) -> list[Expanded]:
        """Expand all quantities but the linear constraints, about values of all dofs and sites."""
        self.plain.move_to(state, control)
        return [each.expand() for each in self._quantities if not each.is_linear]

"""The products of a state and the control in the residuals, as one matrix.

One assembly tells all cells apart: the derivative by the control is taken in a constant direction,
and the one by the state in a space whose cells have degrees of freedom of their own. Facets of a
submesh that lie on one cell take turns.
"""

from collections.abc import Sequence
from functools import cache
from itertools import product

import numpy as np
import scipy.sparse as sp
import ufl
from dolfinx import fem

from dolfinx_mcc.fem.assembling import assembly
from dolfinx_mcc.fem.assembling.compiler import Compiler
from dolfinx_mcc.fem.assembling.layout import Layout
from dolfinx_mcc.fem.numbering.cells import Cells
from dolfinx_mcc.fem.numbering.numbering import unrolled
from dolfinx_mcc.fem.numbering.spaces import NumberedSpace
from dolfinx_mcc.fem.stating.forms import broken, derivative, derivatives
from dolfinx_mcc.model import Ints, Sparse
from dolfinx_mcc.model.arrays import compact


class Products:
    """The matrix has a column, or slot, for each site and each dof in its cell. Collective.

    Attributes:
        slot_dofs: The degree of freedom of each slot.
        slot_sites: The site of each slot.
    """

    def __init__(self, residuals: Sequence[ufl.Form], compiler: Compiler, layout: Layout) -> None:
        self._dofs, self._sites = dofs, sites = layout.dofs, layout.sites
        *states, control = layout.unknowns
        slots_of = cache(lambda space: _Slots(space, layout.cells, is_broken=not sites.is_real))
        sites.team.check()
        self._direction = fem.Function(sites.space, dtype=np.float64)
        self._forms: dict[tuple[int, int], assembly.Compiled] = {}
        for row, residual in enumerate(residuals):
            by_control = derivative(residual, control, self._direction)
            parts = derivatives(by_control, states, lambda j: slots_of(dofs.spaces[j]).space)
            self._forms |= {(row, state): compiler.form(part) for state, part in parts.items()}

        self._slots = {state: slots_of(dofs.spaces[state]) for _, state in sorted(self._forms)}
        self._hosts, self._turns = _hosts(layout)
        self._passes = list(product(range(sites.width), range(self._turns.max() + 1)))
        self._starts, start = {}, 0
        columns = [np.empty((2, 0), dtype=np.int64)]
        for (state, slots), (component, turn) in product(self._slots.items(), self._passes):
            cells = np.flatnonzero(self._turns == turn)
            own = slots.dofs[self._hosts[cells]] + dofs.starts[state]
            self._starts[state, component, turn], start = start, start + own.size
            site = np.repeat(cells * sites.width + component, own.shape[1])
            columns.append(np.array([own.ravel(), site]))
        self.slot_dofs, self.slot_sites = compact(np.hstack(columns))

    def assemble(self) -> Sparse:
        """What a unit of each slot's product adds to the residuals."""
        dofs, sites, blocks = self._dofs, self._sites, {}
        cell, label = np.divmod(sites.of_local, sites.width)
        for component, turn in self._passes if self._forms else ():
            self._direction.x.array[:] = (label == component) & (self._turns[cell] == turn)
            hosts = self._hosts[self._turns == turn]
            for (row, state), form in self._forms.items():
                slots = self._slots[state]
                block = assembly.matrix(sites.team, form, dofs.spaces[row], slots)
                if not np.array_equal(hosts, np.arange(len(slots.dofs))):
                    block = block[:, unrolled(hosts, slots.dofs.shape[1])]
                blocks[dofs.starts[row], self._starts[state, component, turn]] = block
        return assembly.placed(blocks, (dofs.size, len(self.slot_dofs)))


def _hosts(layout: Layout) -> tuple[Ints, Ints]:
    """For each of the control's cells, the states' cell that holds it, and its turn among those."""
    if layout.sites.is_real:
        return np.zeros(1, dtype=int), np.zeros(1, dtype=int)
    cells = layout.sites.cells
    local = layout.statement.submeshes.hosts(cells.mesh, np.arange(cells.num_owned))
    hosts = cells.gather_by_cell(layout.cells.of_cell[local, 0])
    order, turns = np.argsort(hosts, kind="stable"), np.empty(len(hosts), dtype=int)
    turns[order] = np.arange(len(hosts)) - np.searchsorted(hosts[order], hosts[order])
    return hosts, turns


class _Slots:
    """The columns for one state, as an `Axis` with a space, and a row of `dofs` for each cell."""

    def __init__(self, numbering: NumberedSpace, cells: Cells, *, is_broken: bool) -> None:
        self.space, self.turn = numbering.space, numbering.turn
        self.of_local: Ints = numbering.of_local
        self.dofs: Ints = np.arange(numbering.size)[None]
        if is_broken:
            cells.team.check()
            self.space, self.dofs = broken(numbering.space), cells.gather_by_cell(numbering.of_cell)
            self.of_local = compact(unrolled(cells.of_cell[:, 0], self.dofs.shape[1]))
            if (blocks := numbering.cell_turns) is not None:
                each, size = np.arange(len(blocks) + 1), len(self.of_local)
                self.turn = sp.csr_array(sp.bsr_array((blocks, each[:-1], each), (size, size)))
                self.turn.eliminate_zeros()
        self.size = self.dofs.size

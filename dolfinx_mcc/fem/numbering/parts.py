"""Groups of mesh cells: where a control is constant, or where a state is averaged."""

from typing import Self

import numpy as np
import scipy.sparse as sp
import ufl
from dolfinx import fem

from dolfinx_mcc.fem.assembling import assembly
from dolfinx_mcc.fem.numbering.cells import Cells
from dolfinx_mcc.fem.numbering.sites import Sites
from dolfinx_mcc.fem.numbering.spaces import NumberedSpace
from dolfinx_mcc.model import Floats, Ints, Sparse, Variation
from dolfinx_mcc.model.arrays import selection, sum_by


class Parts:
    """A division of a mesh's cells, or of a control's sites, which then count as its cells.

    Methods that take or make DOLFINx objects are collective.

    Attributes:
        labels: The part of each cell, from 0 without gaps.
        volumes: The measure of each part.
        size: The number of parts.
    """

    def __init__(self, cells: Cells | Sites, labels: Ints | Floats) -> None:
        self.cells = cells
        self.labels = np.unique(labels, return_inverse=True)[1]
        self.volumes = sum_by(self.labels, cells.volumes, 0)
        self.size = len(self.volumes)

    @classmethod
    def single_cells(cls, cells: Cells) -> Self:
        """One part for each cell."""
        return cls(cells, np.arange(cells.size))

    def function(self, values: Floats, name: str = "w") -> fem.Function:
        """The Function with one value on each part."""
        return self.cells.function(values[self.labels], name)

    def means(self, f: ufl.core.expr.Expr) -> np.ndarray:
        """The mean of an expression over each part. It is complex only if need be."""
        form, cells = self._tested(f), self.cells
        kinds = {np.dtype(data.dtype).kind for data in (*form.coefficients(), *form.constants())}
        cells.team.check()
        compiled = fem.form(form, dtype=np.complex128 if "c" in kinds else np.float64)
        integrals = cells.gather(assembly.local_vector([compiled], cells))
        real, imag = (
            sum_by(self.labels, part, self.size) / self.volumes
            for part in (integrals.real, integrals.imag)
        )
        return real + 1j * imag if imag.any() else real

    def cell_means(self, on_cells: Floats) -> Floats:
        """The mean of cell values over each part, which is exact where they are all equal."""
        some = np.empty(self.size)
        some[self.labels] = on_cells
        deviations = (on_cells - some[self.labels]) * self.cells.volumes
        return some + sum_by(self.labels, deviations, self.size) / self.volumes

    def maxima(self, on_cells: Floats) -> Floats:
        """The largest value in each part."""
        maxima = np.full(self.size, -np.inf)
        np.maximum.at(maxima, self.labels, on_cells)
        return maxima

    def indicator(self) -> Sparse:
        """The matrix that spreads values from the parts to the cells."""
        return selection(self.labels, self.size)

    def averaging(self) -> Sparse:
        """The matrix that maps integrals over the cells to means over the parts."""
        return sp.csr_array(sp.diags_array(1 / self.volumes) @ self.indicator().T)

    def mean_of(self, dofs: NumberedSpace) -> Sparse:
        """`P_h` in the package's numbering."""
        cells, form = self.cells, self._tested(ufl.TrialFunction(dofs.space))
        cells.team.check()
        compiled = fem.form(ufl.replace(form, assembly.local_arguments(form)), dtype=np.float64)
        return self.averaging() @ assembly.matrix(cells.team, [compiled], cells, dofs)

    def mean_matrix(self, space: fem.FunctionSpace) -> Sparse:
        """`P_h` on DOLFINx's global dofs of a scalar space."""
        dofs = NumberedSpace(Cells(space.mesh), space)
        return self.mean_of(dofs)[:, dofs.of_global]

    def variation(self) -> Variation:
        """The total variation of functions that are constant on the parts."""
        sides = np.sort(self.labels[self.cells.neighbours], axis=1)
        between = sides[:, 0] != sides[:, 1]
        keys, edge = np.unique(sides[between] @ [self.size, 1], return_inverse=True)
        tail, head = np.divmod(keys, self.size)
        return Variation(head, tail, sum_by(edge, self.cells.facet_measures[between], len(keys)))

    def _tested(self, f: ufl.core.expr.Expr) -> ufl.Form:
        """The form for the integrals of an expression over the cells."""
        return f * ufl.conj(ufl.TestFunction(self.cells.space)) * ufl.dx(self.cells.mesh)

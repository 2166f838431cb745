"""An expression at the interpolation points of all cells: its values, and its polynomials.

Rows go by cell, then by point, then by component. A derivative takes one evaluation for each
degree of freedom of a cell, in a direction whose cells have degrees of freedom of their own.
"""

from collections.abc import Iterator
from functools import cache
from itertools import product
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import extract_type

from dolfinx_mcc.fem.arguments import is_real
from dolfinx_mcc.fem.assembling.compiler import Compiler
from dolfinx_mcc.fem.assembling.layout import Layout
from dolfinx_mcc.fem.stating.forms import broken, derivative, derivatives
from dolfinx_mcc.fem.stating.quantities import AtPoints
from dolfinx_mcc.model import Floats, Ints, Polynomials

# An expression, and the numbers of its components.
type _Compiled = tuple[fem.Expression | None, Ints]


class PointValues:
    """Evaluates at the present values of the stand-ins. All methods are collective.

    Attributes:
        is_uniform: Whether the expression is the same everywhere. One cell then stands for all.
    """

    def __init__(self, layout: Layout, given: AtPoints, compiler: Compiler) -> None:
        self._layout, self._given, self._compiler, form = layout, given, compiler, given.form
        self._mesh = layout.statement.mesh_of(given)
        cells = layout.cells_of(self._mesh)
        self.is_uniform = all(is_real(f.function_space) for f in form.coefficients())
        self.is_uniform &= not extract_type(form, ufl.classes.GeometricQuantity)
        numbers = cells.of_cell[: cells.num_owned, 0]
        self._cells = np.flatnonzero((numbers == 0) | (not self.is_uniform)).astype(np.int32)
        self._points = (given.space or cells.space).element.interpolation_points
        count = len(self._points)
        self._first_rows = (numbers[self._cells, None] * count + np.arange(count)) * given.width
        self.size = count * given.width * (1 if self.is_uniform else cells.size)
        self._expression = self._compiled(form)

    def values(self) -> np.ndarray:
        """One for each row."""
        values: np.ndarray = np.zeros(self.size, dtype=self._compiler.dtype)
        for rows, part in self._layout.team.gather(self._evaluated(self._expression)):
            values[rows] = part[:, :, 0]
        return values

    def _compiled(self, form: ufl.Form) -> _Compiled:
        """Without the components that vanish, the steps of a time scheme share their code."""
        if not (parts := self._given.components(form)):
            return None, np.zeros(0, dtype=int)
        expression = ufl.as_vector(list(parts.values()))
        return self._compiler.expression(expression, self._points, self._mesh), np.array(
            list(parts)
        )

    def _evaluated(self, compiled: _Compiled) -> tuple[Ints, Floats]:
        """The rows of each cell, and their values for each degree of freedom of any argument."""
        expression, components = compiled
        shape = len(self._cells), len(self._points) * len(components)
        rows = (self._first_rows[:, :, None] + components).reshape(shape)
        if expression is None or not rows.size:
            return rows, np.zeros((*shape, 1))
        return rows, expression.eval(self._mesh, self._cells).reshape(*shape, -1)


class PointPolynomials(PointValues):
    """Also expands about those values, in all sites and all degrees of freedom."""

    def __init__(self, layout: Layout, given: AtPoints, compiler: Compiler) -> None:
        super().__init__(layout, given, compiler)
        dofs, sites, used = layout.dofs, layout.sites, given.form.coefficients()
        self._numberings = [*dofs.spaces, sites]
        firsts = [*(1 + sites.size + dofs.starts[:-1]), 1]
        self._variables, self._turns, self._hosts = {}, {}, {}
        for place, numbering in enumerate(self._numberings):
            if layout.unknowns[place] in used:
                cells: Ints = self._cells
                if numbering.space.mesh is not self._mesh:
                    cells = layout.statement.submeshes.hosts(self._mesh, cells)
                self._variables[place] = firsts[place] + numbering.of_cell[cells]
                self._turns[place], self._hosts[place] = numbering.cell_turns, cells
        self._direction = cache(self._new_direction)
        self._derivatives = {
            places: self._compiled(part)
            for place, first in derivatives(given.form, layout.unknowns).items()
            for places, part in self._further((place,), first)
        }

    def expansion(self) -> Polynomials:
        """One polynomial for each row."""
        groups: list[Any] = []
        for (first, *others), expression in self._derivatives.items():
            counts = (range(self._variables[place].shape[1]) for place in others)
            for local in product(*counts):
                for place, index in zip(others, local, strict=True):
                    self._point_along(place, index)
                rows, slopes = self._evaluated(expression)
                if (turns := self._turns[first]) is not None and slopes.size:
                    slopes = slopes @ turns[self._hosts[first]]
                slopes /= 2 if first in others else 1
                cell, row, dof = np.nonzero(slopes)
                variables = (
                    self._variables[p][cell, k] for p, k in zip(others, local, strict=True)
                )
                own = rows[cell, row], self._variables[first][cell, dof]
                groups.append((*own, *variables, slopes[cell, row, dof]))
        groups = [group for of_rank in self._layout.team.gather(groups) for group in of_rank]
        return Polynomials.of(self.size, self._layout.sites.size, *groups).plus(self.values())

    def _point_along(self, place: int, index: int) -> None:
        """Make an unknown's direction the basis function of that index in each cell."""
        values, count = self._direction(place).x.array, self._variables[place].shape[1]
        if (turns := self._turns[place]) is None:
            values[:] = np.arange(len(values)) % count == index
        else:
            values[:] = turns[:, :, index].ravel()

    def _further(
        self, places: tuple[int, ...], form: ufl.Form
    ) -> Iterator[tuple[tuple[int, ...], ufl.Form]]:
        """A derivative by some unknowns, and all of its own by those or later ones."""
        yield places, form
        for place, unknown in enumerate(self._layout.unknowns):
            is_due = place >= places[-1] and unknown in form.coefficients()
            if is_due and not (part := derivative(form, unknown, self._direction(place))).empty():
                yield from self._further((*places, place), part)

    def _new_direction(self, place: int) -> fem.Function:
        space, is_state = self._numberings[place].space, place < len(self._layout.dofs.spaces)
        self._layout.team.check()
        return fem.Function(broken(space) if is_state else space, dtype=np.float64)

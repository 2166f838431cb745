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
from dolfinx.mesh import Mesh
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

    DOLFINx evaluates a Function on a submesh only there. So an expression with one has two pieces:
    the submesh, and the cells beyond it, where that Function is zero.

    Attributes:
        size: The number of rows. If the expression is the same everywhere, one cell stands for all.
    """

    def __init__(
        self, layout: Layout, given: AtPoints, compiler: Compiler, *, is_beyond: bool = False
    ) -> None:
        assert given.mesh is not None and given.points is not None
        self._layout, self._compiler, self._points = layout, compiler, given.points
        data = [*given.form.coefficients(), *given.form.constants()]
        finite = {d: layout.scalars.finite(d) for d in data if d not in compiler.stand_ins}
        self._form, self._mesh = ufl.replace(given.form, finite), given.mesh
        cells, submeshes = layout.cells_of(given.mesh), layout.statement.submeshes
        functions = self._form.coefficients()
        others = [f for f in functions if f.function_space.mesh is not given.mesh]
        others = others if submeshes.is_whole(given.mesh) else []
        is_uniform = not others and all(is_real(f.function_space) for f in functions)
        is_uniform &= not extract_type(given.form, ufl.classes.GeometricQuantity)
        own: Ints = np.flatnonzero((cells.of_cell[: cells.num_owned, 0] == 0) | (not is_uniform))
        hosts = own
        self._beyond: Any = None
        if others:
            submesh = others[0].function_space.mesh
            inside = np.arange(submesh.topology.index_map(submesh.topology.dim).size_local)
            if is_beyond:
                own = hosts = np.setdiff1d(own, submeshes.hosts(submesh, inside))
                self._form = ufl.replace(self._form, {f: _zero_like(f, given.mesh) for f in others})
            else:
                self._mesh, own, hosts = submesh, inside, submeshes.hosts(submesh, inside)
                self._beyond = type(self)(layout, given, compiler, is_beyond=True)
        self._cells, count = own.astype(np.int32), len(self._points)
        self._first_rows = (cells.of_cell[hosts, :1] * count + np.arange(count)) * given.width
        self.size = count * given.width * (1 if is_uniform else cells.size)
        self._expression = self._compiled(self._form)

    def values(self) -> np.ndarray:
        """The value of each row."""
        values = (
            self._beyond.values() if self._beyond else np.zeros(self.size, self._compiler.dtype)
        )
        for rows, part in self._layout.team.gather(self._evaluated(self._expression)):
            values[rows] = part[:, :, 0]
        return values

    def _compiled(self, form: ufl.Form) -> _Compiled:
        """Without the components that vanish, the steps of a time scheme share their code."""
        if not (parts := AtPoints.components(form)):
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
    """Expands an expression about the stand-ins' values, in all sites and degrees of freedom."""

    def __init__(
        self, layout: Layout, given: AtPoints, compiler: Compiler, *, is_beyond: bool = False
    ) -> None:
        super().__init__(layout, given, compiler, is_beyond=is_beyond)
        dofs, sites, used = layout.dofs, layout.sites, self._form.coefficients()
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
            for place, first in derivatives(self._form, layout.unknowns).items()
            for places, part in self._further((place,), first)
        }

    def expansion(self) -> Polynomials:
        """One polynomial for each row."""
        own = [*self._terms(), *(self._beyond._terms() if self._beyond else ())]  # noqa: SLF001
        groups = [group for of_rank in self._layout.team.gather(own) for group in of_rank]
        return Polynomials.of(self.size, self._layout.sites.size, *groups).plus(self.values())

    def _terms(self) -> Iterator[tuple[Any, ...]]:
        """The terms that are not constant, on this rank's cells of this piece."""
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
                yield *own, *variables, slopes[cell, row, dof]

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


def _zero_like(function: fem.Function, mesh: Mesh) -> fem.Function:
    return fem.Function(fem.functionspace(mesh, function.ufl_element()), dtype=function.dtype)

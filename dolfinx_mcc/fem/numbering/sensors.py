"""The values of Functions at points anywhere in a mesh."""

from functools import reduce
from operator import add

import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import ArrayLike
from ufl.algorithms import expand_derivatives, extract_coefficients
from ufl.core.expr import Expr
from ufl.corealg.traversal import traverse_unique_terminals

from dolfinx_mcc.fem.numbering.cells import Cells
from dolfinx_mcc.fem.numbering.components import Component, components
from dolfinx_mcc.fem.numbering.partitioning import containing_cells
from dolfinx_mcc.fem.numbering.spaces import NumberedSpace
from dolfinx_mcc.fem.stating.forms import broken
from dolfinx_mcc.fem.stating.terms import Monomial, polynomials
from dolfinx_mcc.model import Floats, Sparse
from dolfinx_mcc.model.arrays import from_entries

# UFL evaluates an expression only at a point, even one that has no coordinates in it.
_ANYWHERE = (0.0, 0.0, 0.0)


class Sensors:
    """Points, each in one cell whatever the number of ranks. All methods are collective."""

    def __init__(self, cells: Cells, points: ArrayLike) -> None:
        self._team, places = cells.team, _places(points, cells.mesh.geometry.dim)
        if not np.array_equal(places, cells.team.agree(places)):
            raise ValueError("points must be the same on all ranks.")
        homes = containing_cells(cells, places)
        if len(outside := np.flatnonzero(homes < 0)):
            raise ValueError(
                f"{len(outside)} of the points lie outside the mesh. The first is number "
                f"{outside[0]}, at {places[outside[0], : cells.mesh.geometry.dim].tolist()}."
            )
        local = np.full(cells.size, -1, dtype=np.int32)
        local[cells.of_cell[: cells.num_owned, 0]] = np.arange(cells.num_owned)
        self.size, self._mine = len(places), np.flatnonzero(local[homes] >= 0)
        self._places, self._cells = places[self._mine], local[homes[self._mine]]

    def values(self, function: fem.Function, part: Component) -> np.ndarray:
        """A row for each point with one component of a Function, by DOLFINx's own evaluation."""
        self._team.check()
        values: np.ndarray = np.zeros((self.size, part.width), dtype=function.dtype)
        values[self._mine] = self._evaluated(part.of(function), part.width)
        return np.sum(self._team.gather(values), axis=0)

    def matrix(self, dofs: NumberedSpace, part: Component) -> Sparse:
        """The matrix that gives those values, row after row, from the state's."""
        self._team.check()
        basis, entries = fem.Function(broken(part.space), dtype=np.float64), []
        local = part.dofs[part.space.dofmap.list[self._cells]]
        rows = self._mine[:, None] * part.width + np.arange(part.width)
        for index, columns in enumerate(local.T):
            basis.x.array[:] = np.arange(len(basis.x.array)) % local.shape[1] == index
            values = self._evaluated(basis, part.width).ravel()
            entries.append((rows.ravel(), np.repeat(columns, part.width), values))
        own = from_entries((self.size * part.width, len(dofs.of_local)), *entries)
        return reduce(add, self._team.gather(own @ dofs.local_embedding))

    def _evaluated(self, function: fem.Function, width: int) -> np.ndarray:
        values: ArrayLike = function.eval(self._places, self._cells) if len(self._mine) else []
        return np.reshape(values, (-1, width))


class Field:
    """A UFL expression that adds up components of Functions, such as `u`, `u[0]` or `u - v`.

    Attributes:
        shape: The shape of its value.
        terms: A Function, one of its components, and two matrices: what a value has of each entry
            of its real part, and of its imaginary part.
    """

    def __init__(self, expression: object) -> None:
        field = expand_derivatives(expression) if isinstance(expression, Expr) else None
        if field is None or not _is_combination(field):
            raise ValueError(
                "What is read at points must be a Function, or components of Functions that are "
                "added up with numbers for factors, such as u[0] or 2*u - v. A derivative needs "
                "an integral."
            )
        self._field, self.shape = field, field.ufl_shape
        self.functions = extract_coefficients(field)
        self.terms: list[tuple[fem.Function, Component, np.ndarray]] = []
        for function in self.functions:
            places = iter(np.eye(np.prod(function.ufl_shape, dtype=int)))
            for part in components(function.function_space):
                units = [next(places).reshape(function.ufl_shape) for _ in range(part.width)]
                factors = np.array([[self._at(function, z * e) for e in units] for z in (1, 1j)])
                self.terms += [(function, part, factors)] * bool(factors.any())

    def read(self, sensors: Sensors, stand_ins: dict[fem.Function, fem.Function]) -> np.ndarray:
        """A row of values for each point, with some Functions replaced by others. Collective."""
        total = np.zeros((sensors.size, np.prod(self.shape, dtype=int)), dtype=complex)
        for function, part, (of_real, of_imaginary) in self.terms:
            values = sensors.values(stand_ins.get(function, function), part)
            total += values.real @ of_real + values.imag @ of_imaginary
        return total

    def _at(self, function: fem.Function, value: np.ndarray) -> list[complex]:
        at = _zeros(self.functions) | {function: np.asarray(value).tolist()}
        return [complex(self._field(_ANYWHERE, at, index)) for index in np.ndindex(self.shape)]


def _is_combination(field: Expr) -> bool:
    functions = extract_coefficients(field)
    numbers = (ufl.classes.ConstantValue, ufl.classes.MultiIndex, fem.Function)
    return (
        not field.ufl_free_indices
        and all(isinstance(leaf, numbers) for leaf in traverse_unique_terminals(field))
        and polynomials(field, dict.fromkeys(functions, Monomial(state=1)))[field]
        in ({Monomial(state=1)}, {Monomial(state=1), Monomial()})
        and not any(field(_ANYWHERE, _zeros(functions), i) for i in np.ndindex(field.ufl_shape))
    )


def _zeros(functions: list[fem.Function]) -> dict[fem.Function, object]:
    return {function: np.zeros(function.ufl_shape).tolist() for function in functions}


def _places(points: ArrayLike, dim: int) -> Floats:
    """The points with three coordinates each."""
    given = np.array(points, dtype=float)
    given = given[:, None] if dim == 1 and given.ndim == 1 else given
    if given.ndim != 2 or given.shape[1] not in (dim, 3) or not len(given):
        raise ValueError(
            f"points must have a row of {dim} coordinates for each point, not the shape "
            f"{given.shape}."
        )
    if not np.all(np.isfinite(given)):
        raise ValueError("points must be finite, but has NaN or infinite values.")
    return np.pad(given, ((0, 0), (0, 3 - given.shape[1])))

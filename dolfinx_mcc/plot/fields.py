"""The Functions to draw, gathered as plain arrays."""

from functools import cached_property

import numpy as np
from dolfinx import fem
from dolfinx.plot import vtk_mesh

from dolfinx_mcc.api.relaxation import Relaxation
from dolfinx_mcc.api.reports import RelaxedSolution
from dolfinx_mcc.api.result import Result
from dolfinx_mcc.fem.numbering.cells import Cells
from dolfinx_mcc.fem.numbering.components import components
from dolfinx_mcc.fem.numbering.states import State
from dolfinx_mcc.model import Floats

LOWER_COLOUR, UPPER_COLOUR, STATE_COLOUR = "#0072b2", "#d55e00", "#222222"

NO_ENVELOPE = "State (no envelope was proved)"


_MOST_STATES, _MOST_LEVELS = 4, 12


class Fields:
    """What a result or a relaxation shows on some cells, by default the states'. Collective."""

    def __init__(self, source: Result | Relaxation, cells: Cells | None = None) -> None:
        if not isinstance(source, Result | Relaxation):
            raise TypeError(f"Expected a Result or a Relaxation, not {type(source).__name__}.")
        self._source, self._problem = source, source._source  # noqa: SLF001
        self._cells = cells or self._problem.domain
        self.mesh, self.team = self._cells.mesh, self._problem.team
        self.dim, self.is_scalar = self.mesh.topology.dim, self._problem.dofs.is_scalar
        if (statement := self._problem.statement).modals and not statement.num_shown:
            self.is_scalar = not statement.modals[0].space.value_shape
        self.is_facets_in_3d = self.dim < self._problem.mesh.topology.dim == 3
        self.has_real_control = self._problem.sites.is_real

    @cached_property
    def of_control(self) -> "Fields":
        """The fields on the control's mesh."""
        cells = self._problem.cells
        return self if cells.mesh is self.mesh else Fields(self._source, cells)

    def bounds(self) -> tuple[State, ...]:
        """The current state bounds, or nothing if none were proved."""
        return self._source.state_bounds or ()

    def first_bounds(self) -> tuple[State, State] | None:
        """A relaxation's bounds before tightening, if it was tightened."""
        source = self._source
        return source._first_bounds() if isinstance(source, Relaxation) else None  # noqa: SLF001

    def control(self) -> fem.Function:
        """The result's control, or the relaxation's."""
        return self._present("control", self._solution().control)

    def state(self) -> State:
        """The result's state, or the relaxation's. Without any, its first mode."""
        if not self._problem.statement.num_shown:
            return self._present("mode", self.mode())
        return self._present("state", self._solution().state)

    def mode(self) -> fem.Function | None:
        """The first one, if the result has any."""
        return (
            self._source.modes[0]
            if isinstance(self._source, Result) and self._source.modes
            else None
        )

    def levels(self) -> Floats | None:
        """The values that a design may take, if it has a few. A relaxed control may take any."""
        admissible = self._problem.admissible
        if not (isinstance(self._source, Result) and admissible.integer):
            return None
        first, last = admissible.levels.position(
            np.array([admissible.lower.min(), admissible.upper.max()])
        )
        if not 0 < last - first < _MOST_LEVELS:
            return None
        levels = admissible.levels.at(np.arange(first, last + 1))
        # The problem may have been changed since the result was made.
        return levels if np.isin(self.numbers(), levels).all() else None

    def leading_state(self) -> tuple[str, Floats]:
        """A label and a field for the first mode or the last state: a modulus or a component."""
        state = self.state()
        named = (
            {f"u_{k}": u for k, u in enumerate(state)} if isinstance(state, list) else {"u": state}
        )
        if mode := self.mode():
            named = {"mode": mode}
        varying = [name for name, u in named.items() if not u.ufl_element().is_real]
        last = named[name := (varying or [*named])[-1]]
        parts = self.scalars(last, name)
        if last.ufl_element().is_mixed:
            parts, name = dict([*parts.items()][: len(self._problem.dofs.units)]), f"{name}[0]"
        if len(parts) == 1:
            return next(iter(parts.items()))
        return f"|{name}|", np.linalg.norm([*parts.values()], axis=0)

    def numbers(self) -> Floats:
        """The control's degrees of freedom."""
        return self._problem.sites.values(self.control())

    @property
    def degree(self) -> int:
        """The highest degree of any component of a state."""
        spaces = [part.space for space in self._problem.dofs.spaces for part in space.components]
        spaces += [modal.space for modal in self._problem.statement.modals]
        return max(1, *(space.ufl_element().embedded_superdegree for space in spaces))

    def scalars(self, functions: State, name: str) -> dict[str, Floats]:
        """Each component's values at `points`, by label. Of many states, a few evenly spaced."""
        states = {name: functions} if isinstance(functions, fem.Function) else {}
        if isinstance(functions, list):
            shown = np.linspace(0, len(functions) - 1, min(len(functions), _MOST_STATES)).round()
            states = {f"{name}_{index}": functions[index] for index in shown.astype(int)}
        found: dict[str, Floats] = {}
        is_complex = self._problem.layout.scalars.is_complex and name != "w"
        for label, function in states.items():
            parts = (part.of(function) for part in components(function.function_space))
            for index, values in enumerate(np.concatenate([*map(self._sampled, parts)])):
                own = label + f"[{index}]" * bool(function.ufl_shape)
                found |= (
                    {f"Re {own}": values.real, f"Im {own}": values.imag}
                    if is_complex
                    else {own: values.real}
                )
        return found

    def _solution(self) -> Result | RelaxedSolution:
        source = self._source
        return source if isinstance(source, Result) else source._current_solution()  # noqa: SLF001

    @cached_property
    def _layout(self) -> tuple[fem.FunctionSpace, np.ndarray, int, Floats]:
        # Discontinuous elements can draw nodal and cellwise Functions on one grid.
        degree = max(self.degree, self.mesh.geometry.cmaps[0].degree)
        space = fem.functionspace(self.mesh, ("DG", min(degree, 2) if self.dim > 1 else degree))
        cells, types, points = vtk_mesh(space)
        nodes = cells.reshape(-1, 1 + space.dofmap.list.shape[1])[: self._cells.num_owned, 1:]
        cell_type = int(np.concatenate(self.team.gather(types[:1]))[0])
        return space, nodes, cell_type, self._cells.gather_by_cell(points[nodes])

    @property
    def cell_type(self) -> int:
        """VTK's number for the cells."""
        return self._layout[2]

    @property
    def points(self) -> Floats:
        """The coordinates of each cell's nodes, in VTK's order."""
        return self._layout[3]

    def values(self, function: State) -> Floats:
        """A scalar Function's values at `points`."""
        (function,) = function if isinstance(function, list) else [function]
        return self._sampled(function)[0].real

    def _sampled(self, function: fem.Function) -> np.ndarray:
        """Each entry of a Function's value at `points`."""
        space, nodes, _, _ = self._layout
        if shape := function.ufl_shape:
            space = fem.functionspace(self.mesh, ("DG", space.ufl_element().degree, shape))
        array = interpolated(function, space).x.array.reshape(-1, space.dofmap.bs)
        values = np.moveaxis(self._cells.gather_by_cell(array[nodes]), 2, 0)
        # A colour bar should start at 0, not at a rounding error.
        return np.where(np.abs(values) < 1e-13 * np.abs(values).max(), 0.0, values)

    def _present[T](self, name: str, value: T | None) -> T:
        if value is None:
            raise ValueError(f"There is nothing to draw: the result has no {name}.")
        return value


def interpolated(function: fem.Function, space: fem.FunctionSpace) -> fem.Function:
    """A copy in a Lagrange space of its shape. Collective."""
    copy = fem.Function(space, name=function.name, dtype=function.dtype)
    if not function.ufl_element().is_real:
        copy.interpolate(function)
    elif len(copy.x.array):
        copy.x.array.reshape(-1, space.dofmap.bs)[:] = function.x.array
    return copy

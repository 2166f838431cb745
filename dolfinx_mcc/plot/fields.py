"""The Functions to draw, gathered as plain arrays."""

from functools import cached_property
from importlib import import_module
from types import ModuleType

import numpy as np
from dolfinx import fem
from dolfinx.plot import vtk_mesh

from dolfinx_mcc.api.relaxation import Relaxation
from dolfinx_mcc.api.reports import RelaxedSolution
from dolfinx_mcc.api.result import Result
from dolfinx_mcc.model import Floats

LOWER_COLOUR, UPPER_COLOUR, STATE_COLOUR = "#0072b2", "#d55e00", "#222222"

NO_ENVELOPE = "State (no envelope was proved)"


def library(name: str) -> ModuleType:
    """Import a plotting library, or say how to get it."""
    try:
        return import_module(name)
    except ImportError as error:
        raise ImportError(
            f"Plots need {name.split('.')[0]}. Install the package's 'plot' extra."
        ) from error


class Fields:
    """What a result or a relaxation has to show. All methods are collective."""

    def __init__(self, source: Result | Relaxation) -> None:
        if not isinstance(source, Result | Relaxation):
            raise TypeError(f"Expected a Result or a Relaxation, not {type(source).__name__}.")
        self._source, self._problem = source, source._source  # noqa: SLF001
        self.mesh, self.team = self._problem.mesh, self._problem.team
        self.dim = self.mesh.topology.dim

    def bounds(self) -> tuple[fem.Function, ...]:
        """The current state bounds, or nothing if none were proved."""
        return self._source.state_bounds or ()

    def first_bounds(self) -> tuple[fem.Function, fem.Function] | None:
        """A relaxation's bounds before tightening, if it was tightened."""
        source = self._source
        return source._first_bounds() if isinstance(source, Relaxation) else None  # noqa: SLF001

    def control(self) -> fem.Function:
        """The result's control, or the relaxation's."""
        return self._present("control", self._solution().control)

    def state(self) -> fem.Function:
        """The result's state, or the relaxation's."""
        return self._present("state", self._solution().state)

    def _solution(self) -> Result | RelaxedSolution:
        source = self._source
        return source if isinstance(source, Result) else source._current_solution()  # noqa: SLF001

    @cached_property
    def _layout(self) -> tuple[fem.FunctionSpace, np.ndarray, int, Floats]:
        # Discontinuous elements can draw nodal and cellwise Functions on one grid.
        degree = max(
            self._problem.dofs.spaces[0].space.ufl_element().degree,
            self.mesh.geometry.cmaps[0].degree,
        )
        space = fem.functionspace(self.mesh, ("DG", min(degree, 2) if self.dim > 1 else degree))
        cells, types, points = vtk_mesh(space)
        nodes = cells.reshape(-1, 1 + space.dofmap.list.shape[1])[
            : self._problem.cells.num_owned, 1:
        ]
        cell_type = int(np.concatenate(self.team.gather(types[:1]))[0])
        return space, nodes, cell_type, self._problem.cells.gather_by_cell(points[nodes])

    @property
    def cell_type(self) -> int:
        """VTK's number for the cells."""
        return self._layout[2]

    @property
    def points(self) -> Floats:
        """The coordinates of each cell's nodes, in VTK's order."""
        return self._layout[3]

    def values(self, function: fem.Function) -> Floats:
        """A Function's values at `points`."""
        space, nodes, _, _ = self._layout
        sampled = fem.Function(space)
        sampled.interpolate(function)
        values = self._problem.cells.gather_by_cell(sampled.x.array[nodes])
        # A colour bar should start at 0, not at a rounding error.
        return np.where(np.abs(values) < 1e-13 * np.abs(values).max(), 0.0, values)

    def _present[T](self, name: str, value: T | None) -> T:
        if value is None:
            raise ValueError(f"There is nothing to draw: the result has no {name}.")
        return value

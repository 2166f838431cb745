"""The degrees of freedom of the control, called sites: the cells, for each of its components."""

import numpy as np
from dolfinx import fem

from dolfinx_mcc.fem import arguments
from dolfinx_mcc.fem.numbering.cells import Cells
from dolfinx_mcc.fem.numbering.numbering import Numbering, unrolled
from dolfinx_mcc.model import Floats, Ints, Variation


class Sites(Numbering):
    """The numbering of a DG0 or a Real space. All methods are collective.

    Component `k` on cell `c` has the number `c·width + k`. For the Real space, the whole mesh
    counts as one cell.

    Attributes:
        cells: The cells of the control's mesh.
        width: The number of components.
        volumes: The measure of each site's cell.
    """

    def __init__(self, cells: Cells, control: fem.Function) -> None:
        space, self.dtype = control.function_space, control.dtype
        self.mesh, self.cells = cells.mesh, cells
        self.width, self.is_real = space.dofmap.bs, arguments.is_real(space)
        index_map = space.dofmap.index_map
        cell = np.zeros(index_map.size_local + index_map.num_ghosts)
        if not self.is_real:
            cell[space.dofmap.list] = cells.of_cell
        labels = np.tile(np.arange(self.width), len(cell))
        super().__init__(cells.team, space, np.repeat(cell, self.width)[:, None], labels)

        volumes = cells.volumes.sum(keepdims=True) if self.is_real else cells.volumes
        self.volumes, self._facets = (
            np.repeat(volumes, self.width),
            slice(0 if self.is_real else None),
        )

    @property
    def neighbours(self) -> Ints:
        """Each pair of sites of one component whose cells share a facet."""
        return unrolled(self.cells.neighbours[self._facets].T.astype(np.int64), self.width).T

    @property
    def facet_measures(self) -> Floats:
        """For each pair, what a unit jump adds to the total variation."""
        return np.repeat(self.cells.facet_measures[self._facets], self.width)

    @property
    def own(self) -> "Sites":
        """The sites of the user's own components."""
        return self

    def shown(self, values: Floats) -> Floats:
        """The values on those."""
        return values

    def values(self, function: fem.Function) -> Floats:
        """A control's values, by number."""
        return self.gather(function.x.array.real)

    def series(self) -> Variation:
        """For the Real space, a unit edge from each number to the next along the first axis."""
        shape = self.space.value_shape
        each = np.arange(np.prod(shape, dtype=int)).reshape(shape or 1)
        return Variation(each[1:].ravel(), each[:-1].ravel(), np.ones(each[1:].size))

    def spread(self, labels: Ints) -> Ints:
        """A label for each site from one for each cell, with other labels for each component."""
        return unrolled(labels[:1] if self.is_real else labels, self.width)

    def read(self, name: str, field: object, *, finite: bool = True) -> Floats:
        """One value per site.

        They may come from a number, from numbers for the components, from a Function in the
        control's space, or from a scalar DG0 Function that serves all components.
        """
        shape = self.space.value_shape
        if isinstance(field, fem.Function):
            return self._read_function(name, field, finite=finite)
        field = field.value if isinstance(field, fem.Constant) else field
        if not (shape and np.ndim(field)):  # type: ignore[arg-type]
            return np.full(self.size, arguments.number(name, field, finite=finite))
        if np.shape(field) != shape:  # type: ignore[arg-type]
            raise ValueError(f"{name} must be a number, or numbers in the shape {shape} of w.")
        values = arguments.numbers(name, np.asarray(field).ravel(), finite=finite)
        return np.tile(values, self.size // self.width)

    def _read_function(self, name: str, field: fem.Function, *, finite: bool) -> Floats:
        space, values = field.function_space, field.x.array
        is_alike = space.mesh is self.mesh and space.ufl_element() == self.space.ufl_element()
        if self.is_real and not is_alike:
            raise ValueError(f"{name} must be numbers, or a Function in the space of w.")
        if self.is_real:
            return arguments.numbers(name, self.gather(values), finite=finite)
        if not space.value_shape or not is_alike or space.component():
            return np.repeat(self.cells.read(name, field, finite=finite), self.width)
        by_cell = self.cells.gather_by_cell(values[unrolled(space.dofmap.list, self.width)])
        return arguments.numbers(name, by_cell.ravel(), finite=finite)

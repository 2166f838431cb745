"""One real vector for all states, one after another. A complex one has two parts in it."""

import numpy as np
import scipy.sparse as sp
from dolfinx import fem

from dolfinx_mcc.fem import arguments
from dolfinx_mcc.fem.numbering.cells import Cells
from dolfinx_mcc.fem.numbering.components import is_nodal, leaves
from dolfinx_mcc.fem.numbering.spaces import NumberedSpace
from dolfinx_mcc.fem.stating.statement import Statement, has_dofs_of
from dolfinx_mcc.model import Floats, Sparse

# One Function, or one for each state if the user gave a list of them.
type State = fem.Function | list[fem.Function]


class States:
    """The numbering of a problem's states. All methods are collective.

    Attributes:
        spaces: The numbering of each state, or of its real and then its imaginary part.
        starts: Where each of those begins, and then the size.
        num_hidden: How many of the last numbers are integrals of squares, which users do not see.
        units: What a state's parts are multiplied by: 1, and perhaps `1j`.
    """

    def __init__(self, cells: Cells, statement: Statement, *, is_complex: bool) -> None:
        self.team, self._statement = cells.team, statement
        self.units: tuple[complex, ...] = (1, 1j) if is_complex else (1,)
        spaces = [state.function_space for state in statement.states]
        distinct = {id(space): space for space in spaces}
        parts = (leaf for space in distinct.values() for leaf in leaves(space))
        self._is_nodal = all(is_nodal(part.ufl_element()) for part in parts) and not is_complex
        # Stored files hold the states of the other problems in DOLFINx's order.
        by_cell = not self._is_nodal or bool(cells.lattice or statement.submeshes.maps)
        numbered = {key: NumberedSpace(cells, V, by_cell=by_cell) for key, V in distinct.items()}
        self._own = [numbered[id(space)] for space in spaces]
        for space in self._own:
            space.dtype = statement.states[0].dtype
        self.spaces = [space for space in self._own for _ in self.units]
        self.starts = np.cumsum([0, *(space.size for space in self.spaces)])
        self.size, self._shown = int(self.starts[-1]), self._own[: statement.num_shown]
        self.num_hidden = (len(self._own) - len(self._shown)) * len(self.units)

    @property
    def is_scalar(self) -> bool:
        """Whether there is one state, with one real value at each node."""
        return self._is_nodal and len(self.spaces) == 1 and not self.spaces[0].space.value_shape

    def embedding(self) -> Sparse:
        """The matrix that gives the states' values, by state and by DOLFINx's global index."""
        blocks = [sp.kron([self.units], space.embedding(), format="csr") for space in self._own]
        return sp.csr_array(sp.block_diag(blocks, format="csr"))

    def split(self, values: Floats) -> list[Floats]:
        """The values in each of `spaces`."""
        return np.split(values, self.starts[1:-1])

    def parts(self, arrays: list[np.ndarray]) -> list[Floats]:
        """An array for each of `spaces`, from one for each state."""
        return [part for array in arrays for part in (array.real, array.imag)[: len(self.units)]]

    def joined(self, parts: list[Floats]) -> list[np.ndarray]:
        """The inverse of `parts`."""
        if len(self.units) == 1:
            return parts
        joined = [real.astype(complex) for real in parts[::2]]
        for array, imaginary in zip(joined, parts[1::2], strict=True):
            array.imag = imaginary
        return joined

    def local(self, values: Floats) -> list[Floats]:
        """This rank's array for each of `spaces`."""
        return [s.local(part) for s, part in zip(self.spaces, self.split(values), strict=True)]

    def function(self, values: Floats, name: str) -> State:
        """New Functions with these values, by number."""
        return self._functions(self.local(values), name)

    def enclosure(self, lower: Floats, upper: Floats) -> tuple[State, State]:
        """Functions whose arrays enclose those of all values between two."""
        sides = map(NumberedSpace.local_bounds, self.spaces, self.split(lower), self.split(upper))
        least, most = map(list, zip(*sides, strict=True))
        return self._functions(least, "u_lower"), self._functions(most, "u_upper")

    def values(self, name: str, given: object) -> Floats:
        """One finite value for each number, from a number or a Function for each state."""
        return np.concatenate([*map(NumberedSpace.numbered, self.spaces, self._read(name, given))])

    def bounds(self, name: str, lower: object, upper: object) -> tuple[Floats, Floats]:
        """Two bounds for each number, from numbers or Functions.

        A real number limits both parts of a state.
        """
        sides = [self._read(name, side) for side in (lower, upper)]
        least, most = zip(*map(NumberedSpace.numbered_bounds, self.spaces, *sides), strict=True)
        return np.concatenate(least), np.concatenate(most)

    def prescribed(self) -> Floats:
        """The Dirichlet value for each number, or NaN if it is free."""
        values, are_set = map(list, zip(*self._statement.boundary_values(), strict=True))
        if not all(np.isfinite(array).all() for array in values):
            raise ValueError("A Dirichlet value in bcs is NaN or infinite.")
        masks = [mask for mask in are_set for _ in self.units]
        return np.concatenate(
            [*map(NumberedSpace.prescribed, self.spaces, self.parts(values), masks)]
        )

    def _functions(self, parts: list[Floats], name: str) -> State:
        arrays = self.joined(parts)
        if not self._statement.has_list:
            return self._own[0].from_local(arrays[0], name)
        return [space.from_local(arrays[k], f"{name}_{k}") for k, space in enumerate(self._shown)]

    def _read(self, name: str, given: object) -> list[Floats]:
        """Hidden states are zero."""
        if not (self._statement.has_list and isinstance(given, list | tuple)):
            given = [given] * len(self._shown)
        if len(given) != (count := len(self._shown)):
            raise ValueError(f"{name} must have one entry for each of the {count} states.")
        pairs = zip(self._own, [*given, *[0.0] * (len(self._own) - count)], strict=True)
        return self.parts([_array(name, space, field) for space, field in pairs])


def _array(name: str, dofs: NumberedSpace, field: object) -> np.ndarray:
    if not isinstance(field, fem.Function):
        return np.full(len(dofs.of_local), (1 + 1j) * arguments.number(name, field))
    if not has_dofs_of(field.function_space, dofs.space):
        raise ValueError(f"{name} must be in the function space of the state u.")
    arguments.numbers(name, np.abs(field.x.array))
    return field.x.array

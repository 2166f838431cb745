"""The parts of a vector or mixed space that have no parts of their own."""

from collections.abc import Iterator
from dataclasses import dataclass

import basix
import basix.ufl
import numpy as np
import ufl
from dolfinx import fem

from dolfinx_mcc.model import Ints


@dataclass(frozen=True, eq=False)
class Component:
    """A scalar component of a space, or a part whose basis functions are vectors.

    Attributes:
        space: A space of its own.
        dofs: For each local degree of freedom of that, the one of the whole space.
    """

    space: fem.FunctionSpace
    dofs: Ints

    @property
    def width(self) -> int:
        """The number of entries in a value."""
        return int(np.prod(self.space.value_shape))

    def of(self, function: fem.Function) -> fem.Function:
        """A copy of this component of a Function. Collective."""
        part = fem.Function(self.space, dtype=function.dtype)
        part.x.array[:] = function.x.array[self.dofs]
        return part


def leaves(space: fem.FunctionSpace) -> Iterator[fem.FunctionSpace]:
    """The subspaces that have none of their own. DOLFINx gives a Real space none."""
    element = space.ufl_element()
    if not (count := 0 if element.is_real else element.num_sub_elements):
        yield space
    for index in range(count):
        yield from leaves(space.sub(index))


def components(space: fem.FunctionSpace) -> Iterator[Component]:
    """The components of a space, in the order in which UFL flattens a value. Collective."""
    if space.ufl_element().is_real:
        scalar = fem.functionspace(space.mesh, basix.ufl.real_element(space.mesh.basix_cell(), ()))
        yield from (Component(scalar, np.array([k])) for k in range(space.dofmap.bs))
        return
    own: dict[object, fem.FunctionSpace] = {space.ufl_element(): space}
    for leaf in leaves(space):
        if (element := leaf.ufl_element()) not in own:
            own[element] = fem.functionspace(space.mesh, element)
        dofmap = own[element].dofmap
        dofs = np.empty(dofmap.index_map.size_local + dofmap.index_map.num_ghosts, dtype=np.int64)
        dofs[dofmap.list] = leaf.dofmap.list
        yield Component(own[element], dofs)


def is_nodal(element: ufl.AbstractFiniteElement) -> bool:
    """Whether it is Lagrange's, with values at points for its degrees of freedom."""
    return (
        not element.is_real
        and element.element_family == basix.ElementFamily.P
        and element.basix_element.interpolation_is_identity
    )

"""All that differs between versions of DOLFINx, or reaches below its Python interface."""

from typing import Any

import numpy as np
from dolfinx import common, cpp, fem
from dolfinx.mesh import Mesh

from dolfinx_mcc.model import Ints


def compiled(value: object) -> Any:  # noqa: ANN401
    """The C++ object behind one of DOLFINx's, which hands out either kind."""
    return getattr(value, "_cpp_object", value)


def scalar_type(bc: fem.DirichletBC) -> np.dtype:
    """The type of a Dirichlet condition's values. Its `dtype` cannot be read in version 0.11."""
    return np.dtype(type(compiled(bc)).__name__.rpartition("_")[2])


def integration_entities(mesh: Mesh, kind: str, entities: Ints) -> Ints:
    """Cells or facets as a measure's `subdomain_data` lists them."""
    topology = compiled(mesh.topology)
    return np.asarray(
        cpp.fem.compute_integration_domains(fem.IntegralType[kind], topology, entities)
    )


def cell_permutations(mesh: Mesh) -> Ints:
    """The bits that say how each cell's edges and faces are reflected and rotated. Collective."""
    topology = mesh.topology
    # After version 0.11, `create_entity_permutations` takes a dimension and leaves these out.
    getattr(topology, "create_cell_permutations", topology.create_entity_permutations)()
    return np.asarray(topology.get_cell_permutation_info())


def with_dofs(space: fem.FunctionSpace, by_cell: Ints, count: int, width: int) -> fem.FunctionSpace:
    """The space with the same element, and so many blocks of a width, which no rank shares."""
    # After version 0.11, a function takes the place of the constructor.
    none, comm = (np.zeros(0, np.int64), np.zeros(0, np.int32)), space.mesh.comm
    factory = getattr(common, "index_map", None)
    indices = factory(comm, count, ghosts=none, tag=1) if factory else common.IndexMap(comm, count)
    dofs = cpp.graph.AdjacencyList_int32(np.ascontiguousarray(by_cell, dtype=np.int32))
    dofmap = cpp.fem.DofMap(
        compiled(space.dofmap.dof_layout), compiled(indices), width, dofs, width
    )
    wrapped = cpp.fem.FunctionSpace_float64(compiled(space.mesh), compiled(space.element), dofmap)
    return fem.FunctionSpace(space.mesh, space.ufl_element(), wrapped)

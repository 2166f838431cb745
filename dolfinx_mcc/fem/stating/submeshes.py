"""The submeshes that `entity_maps` tie to the mesh of the states."""

from collections.abc import Iterable

import numpy as np
import ufl
from dolfinx.mesh import EntityMap, Mesh

from dolfinx_mcc.fem import arguments
from dolfinx_mcc.fem.compat import compiled
from dolfinx_mcc.model import Ints, Mask

_OF_FACETS = "exterior_facet", "interior_facet"


class Submeshes:
    """A mesh and the user's maps. A submesh may be given as DOLFINx's or as UFL's."""

    def __init__(self, mesh: Mesh, maps: object) -> None:
        self.mesh = mesh
        self.maps = list(arguments.items("entity_maps", () if maps is None else maps, EntityMap))

    def is_whole(self, mesh: Mesh | ufl.Mesh) -> bool:
        """Whether it is the mesh of the states."""
        return mesh is self.mesh or mesh is self.mesh.ufl_domain()

    def knows(self, mesh: Mesh) -> bool:
        """Whether it is that, or has a map."""
        return self.is_whole(mesh) or self._map(mesh) is not None

    def check(self, name: str, mesh: Mesh | ufl.Mesh) -> None:
        """Raise unless it is that mesh, or is made of its cells or facets."""
        if self.is_whole(mesh):
            return
        if (found := self._map(mesh)) is None:
            raise ValueError(
                f"{name} a different mesh than the state u. Use one mesh throughout, or a submesh "
                "of the state's, with its map from create_submesh in entity_maps."
            )
        if found.dim < self.mesh.topology.dim - 1:
            raise ValueError(f"{name} a submesh that is made of neither cells nor facets.")

    def check_integral(self, name: str, integral: ufl.Integral, mesh: ufl.Mesh) -> None:
        """Raise unless DOLFINx can evaluate a Function on a mesh in an integral."""
        over = integral.ufl_domain()
        if over is mesh:
            return
        if self.is_whole(over):
            fits = not self.has_facets(mesh) or integral.integral_type() in _OF_FACETS
        else:
            fits = self.is_whole(mesh) and not self.has_facets(over)
        if not fits:
            raise ValueError(
                f"{name} has an integral whose measure does not reach all of its Functions. Use a "
                "measure on the mesh of u, with ds for Functions on a submesh of facets."
            )

    def has_facets(self, mesh: Mesh | ufl.Mesh) -> bool:
        """Whether its cells are facets of the whole."""
        found = self._map(mesh)
        return found is not None and found.dim < self.mesh.topology.dim

    def can_meet(self, meshes: Iterable[Mesh | ufl.Mesh]) -> bool:
        """Whether Functions on some distinct meshes can be evaluated at the same points."""
        listed = list(meshes)
        smaller = [mesh for mesh in listed if not self.is_whole(mesh)]
        return len(listed) < 2 or (len(smaller) == 1 and not self.has_facets(smaller[0]))

    def hosts(self, mesh: Mesh, cells: Ints) -> Ints:
        """For some local cells of a submesh, the local cell of the whole that holds each."""
        if (found := self._map(mesh)) is None:
            return cells
        entities, dim = self._across(found, cells, inverse=False), self.mesh.topology.dim
        if found.dim == dim:
            return entities
        self.mesh.topology.create_connectivity(dim - 1, dim)
        around = self.mesh.topology.connectivity(dim - 1, dim)
        return around.array[around.offsets[entities]]

    def holds(self, mesh: ufl.Mesh, kind: str, entities: Ints) -> Mask:
        """Whether a submesh has each of some integration entities, which are rows."""
        found, dim = self._map(mesh), self.mesh.topology.dim
        own = entities[:, ::2]
        if self.has_facets(mesh) and kind in _OF_FACETS:
            facets = self.mesh.topology.connectivity(dim, dim - 1)
            own = facets.array[facets.offsets[own] + entities[:, 1::2]]
        return np.all(
            self._across(found, own.ravel(), inverse=True).reshape(own.shape) >= 0, axis=1
        )

    def _map(self, mesh: Mesh | ufl.Mesh) -> EntityMap | None:
        own = mesh.ufl_cargo() if isinstance(mesh, ufl.Mesh) else mesh
        ends = compiled(self.mesh.topology), compiled(getattr(own, "topology", None))
        for found in self.maps:
            if compiled(found.topology) is ends[0] and compiled(found.sub_topology) is ends[1]:
                return found
        return None

    @staticmethod
    def _across(found: EntityMap | None, entities: Ints, *, inverse: bool) -> Ints:
        assert found is not None
        indices = np.ascontiguousarray(entities, dtype=np.int32)
        return np.asarray(found.sub_topology_to_topology(indices, inverse), dtype=np.int32)

"""Periodic states, jumps and features by brute force, from DOLFINx's own evaluation on one rank."""

from functools import cached_property
from itertools import product

import basix
import numpy as np
import scipy.linalg
from dolfinx import fem, mesh

from tests.plain import Plain


def facing(domain, axis):
    """For each facet at `x[axis] = 0` of a unit box: its vertices, its cell and its image's."""
    dim, sides = domain.topology.dim, []
    domain.topology.create_connectivity(dim - 1, dim)
    for end in (0, 1):
        facets = mesh.locate_entities_boundary(domain, dim - 1, lambda x, e=end: x[axis] == e)
        places = np.delete(mesh.compute_midpoints(domain, dim - 1, facets), axis, axis=1)
        sides.append(facets[np.lexsort(places.round(9).T)])
    around = domain.topology.connectivity(dim - 1, dim)
    corners = domain.geometry.x[mesh.entities_to_geometry(domain, dim - 1, sides[0])]
    return corners, *(around.array[around.offsets[facets]] for facets in sides)


def jumps_of_traces(space, axis):
    """Rows that vanish on the periodic Functions of a space that has no mixed element."""
    corners, first, last = facing(space.mesh, axis)
    shares = np.random.default_rng(0).dirichlet(np.ones(corners.shape[1]), 16)
    points, step = (shares @ corners).reshape(-1, 3), np.eye(3)[axis]
    function, columns = fem.Function(space, dtype=float), []
    for unit in np.eye(len(function.x.array)):
        function.x.array[:] = unit
        jump = function.eval(points, first.repeat(16)) - function.eval(
            points + step, last.repeat(16)
        )
        along = np.arange(jump.shape[-1]) == axis
        by_map = {basix.MapType.covariantPiola: ~along, basix.MapType.contravariantPiola: along}
        kept = by_map.get(space.ufl_element().map_type, slice(None))
        columns.append(jump[..., kept].ravel())
    return np.transpose(columns)


class PeriodicPlain(Plain):
    """For a unit box that repeats along some `axes`. Dirichlet values must be periodic."""

    axes = ()
    _basis = None

    def basis(self, free):
        if self._basis is None:
            blocks = [
                np.zeros((0, len(u.x.array)))
                if u.ufl_element().is_real or u.ufl_element().discontinuous
                else np.vstack([jumps_of_traces(u.function_space, axis) for axis in self.axes])
                for u in self.states
            ]
            self._basis = scipy.linalg.null_space(scipy.linalg.block_diag(*blocks)[:, free], 1e-9)
        return self._basis

    def variation(self):
        values, dofs = self.w.x.array.real, self.w.function_space.dofmap.list[:, 0]
        across = (sizes @ abs(values[dofs[a]] - values[dofs[b]]) for sizes, a, b in self._facets)
        return super().variation() + sum(across)

    @cached_property
    def _facets(self):
        domain, found = self.w.function_space.mesh, []
        for corners, *cells in (facing(domain, axis) for axis in self.axes):
            edges = corners[:, 1:3] - corners[:, :1]
            sizes = np.sqrt(np.linalg.det(edges @ edges.swapaxes(1, 2)))
            found.append((sizes / (1 + (corners.shape[1] == 3)), *cells))
        return found


def keeps_the_rule(w, size):
    """For the present design, on a grid of quadrilaterals that repeats along both axes."""
    places, values = w.function_space.tabulate_dof_coordinates()[:, :2], w.x.array.real
    images = [places + shift for shift in product((-1, 0, 1), repeat=2)]
    near = np.any(np.linalg.norm(np.array(images)[:, :, None] - places, axis=3) <= size / 2, axis=0)
    is_even = np.array([np.ptp(values[disc]) == 0 for disc in near])
    a = values[np.lexsort(places.round(9).T)].reshape(-1, len(np.unique(places[:, 0].round(9))))
    b, c, d = (np.roll(a, shift, (0, 1)) for shift in ((0, 1), (1, 0), (1, 1)))
    hinges = ((a == d) & (a != b) & (a != c)) | ((b == c) & (b != a) & (b != d))
    return near[is_even].any(axis=0).all() and not hinges.any()

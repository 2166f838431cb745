"""States and objectives by plain DOLFINx assembly and dense algebra, for one rank."""

import itertools
from functools import cached_property

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh

# The tests' forms run on tiny meshes, so compiling them is what takes time.
QUICK_JIT = {"cffi_extra_compile_args": ["-O0", "-g0"]}

CELL_TYPES = {"interval": 1, "triangle": 2, "quadrilateral": 2, "tetrahedron": 3, "hexahedron": 3}


def unit_mesh(cell, shape, comm=MPI.COMM_SELF, **options):
    dim = CELL_TYPES[cell]
    shape = (shape,) * dim if np.ndim(shape) == 0 else shape
    if dim == 1:
        return mesh.create_unit_interval(comm, *shape, **options)
    create = mesh.create_unit_square if dim == 2 else mesh.create_unit_cube
    return create(comm, *shape, getattr(mesh.CellType, cell), **options)


def unknowns(domain, degree=1):
    """The state, the control and the test function. A whole element may stand for the degree."""
    space = fem.functionspace(domain, ("Lagrange", degree) if isinstance(degree, int) else degree)
    control = fem.Function(fem.functionspace(domain, ("DG", 0)))
    return fem.Function(space), control, ufl.TestFunction(space)


def boundary_dofs(space):
    topology = space.mesh.topology
    topology.create_connectivity(topology.dim - 1, topology.dim)
    return fem.locate_dofs_topological(
        space, topology.dim - 1, mesh.exterior_facet_indices(topology)
    )


def zero_boundary(space):
    return [fem.dirichletbc(0.0, boundary_dofs(space), space)]


class Plain:
    """Evaluates the user's own forms at the user's own `u` and `w`, which it overwrites."""

    def __init__(self, F, J, u, w, bcs=(), alpha=0.0):
        self.u, self.w, self.bcs, self.alpha = u, w, list(bcs), alpha
        forms = [F, ufl.derivative(F, u), J]
        self._F, self._jacobian, self._J = (fem.form(f, jit_options=QUICK_JIT) for f in forms)

    @cached_property
    def _variation(self):
        return fem.form(abs(ufl.jump(self.w)) * ufl.dS(degree=6), jit_options=QUICK_JIT)

    def _matrix(self, free):
        """The Jacobian. UFL's may lose the rule or the tags of F: then take differences of F."""
        matrix = fem.assemble_matrix(self._jacobian).to_dense()[np.ix_(free, free)]
        direction = np.random.default_rng(0).normal(size=len(free))
        error = self._difference(free, direction) - matrix @ direction
        if np.abs(error).max() <= 1e-12 * np.abs(matrix).max():
            return matrix
        return np.column_stack([self._difference(free, unit) for unit in np.eye(len(free))])

    def _difference(self, free, direction):
        """F is affine in u, so over a step this long only its linear part is left."""
        u, before = self.u.x.array, self.u.x.array.copy()
        u[free] = 2.0**200 * direction
        residual, u[:] = fem.assemble_vector(self._F).array[free], before
        return residual / 2.0**200

    def variation(self):
        return fem.assemble_scalar(self._variation)

    def objective(self, control):
        """Set `w`, solve for `u`, and return the objective. Infinite at a resonance."""
        u = self.u.x.array
        self.w.x.array[:], u[:] = control, 0
        free = np.ones(len(u), dtype=bool)
        for bc in self.bcs:
            bc.set(u)
            free[bc.dof_indices()[0]] = False
        matrix = self._matrix(np.flatnonzero(free))
        if np.linalg.cond(matrix) > 1e11:
            return np.inf
        for _ in range(2):
            u[free] -= np.linalg.solve(matrix, fem.assemble_vector(self._F).array[free])
        return fem.assemble_scalar(self._J) + (self.alpha and self.alpha * self.variation())

    def enumerate(self, labels, choices, admissible=lambda: True):
        """The objective and state of every admissible control with these values on the parts."""
        found = []
        for values in itertools.product(*choices):
            objective = self.objective(np.array(values, dtype=float)[labels])
            if np.isfinite(objective) and admissible():
                found.append((objective, self.u.x.array.copy()))
        return found


def labels_of(partition):
    """The part of each DG0 degree of freedom."""
    return partition.function(np.arange(partition.num_parts)).x.array.astype(int)

"""States and objectives by plain DOLFINx assembly and dense algebra, for one rank."""

import itertools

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
    space = fem.functionspace(domain, ("Lagrange", degree))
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
        forms = [F, ufl.derivative(F, u), J, abs(ufl.jump(w)) * ufl.dS(degree=6)]
        self._F, self._jacobian, self._J, self._variation = (
            fem.form(f, jit_options=QUICK_JIT) for f in forms
        )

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
        matrix = fem.assemble_matrix(self._jacobian).to_dense()[np.ix_(free, free)]
        if np.linalg.cond(matrix) > 1e11:
            return np.inf
        # The Jacobian may have another quadrature rule than the residual, so iterate.
        for _ in range(3):
            u[free] -= np.linalg.solve(matrix, fem.assemble_vector(self._F).array[free])
        return fem.assemble_scalar(self._J) + self.alpha * self.variation()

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

"""States and objectives by plain DOLFINx assembly and dense algebra, for one rank."""

import itertools
import warnings
from dataclasses import dataclass
from functools import cached_property

from mpi4py import MPI

import numpy as np
import scipy.linalg
import scipy.sparse
import ufl
from dolfinx import fem, geometry, mesh
from dolfinx.fem import petsc

import dolfinx_mcc as mcc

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


def listed(value):
    return list(value) if isinstance(value, list | tuple) else [value]


def flat(state):
    """The values of a state, or of a list of them. A complex one is two real numbers."""
    return np.concatenate([function.x.array.view(float) for function in listed(state)])


def evaluated(function, points):
    """A scalar or vector Function at some points, by DOLFINx's own search."""
    domain, points = (
        function.function_space.mesh,
        np.pad(points, ((0, 0), (0, 3 - points.shape[1]))),
    )
    tree = geometry.bb_tree(domain, domain.topology.dim, padding=1e-12)
    candidates = geometry.compute_collisions_points(tree, points)
    cells = geometry.compute_colliding_cells(domain, candidates, points)
    return function.eval(points, cells.array[cells.offsets[:-1]]).reshape(len(points), -1)


def dense(form):
    if len({space.dofmaps[0].bs for space in form.function_spaces}) == 1:
        return fem.assemble_matrix(form).to_dense()
    # DOLFINx's own matrices have only square blocks.
    matrix = petsc.assemble_matrix(form)
    matrix.assemble()
    return matrix[:, :]


class Plain:
    """Evaluates the user's own forms at the user's own `u` and `w`, which it overwrites.

    `F` and `u` may be lists. `misfit` gives what else the objective has at the present state.
    `options` are for `fem.form`.
    """

    # The reciprocal condition number below which an equation counts as singular.
    singular = 1e-11

    def __init__(self, F, J, u, w, bcs=(), alpha=0.0, misfit=lambda: 0.0, **options):
        self.options = options = {"jit_options": QUICK_JIT, "dtype": listed(u)[0].dtype} | options
        self.states, self.w, self.alpha, self._misfit = listed(u), w, alpha, misfit
        self.bcs = [list(bcs)]
        if isinstance(u, list):
            self.bcs = fem.bcs_by_block([state.function_space._cpp_object for state in u], bcs)
        self._F, self._J = fem.form(listed(F), **options), fem.form(J, **options)
        self._jacobian = fem.form(
            [
                [ufl.derivative(f, u) if u in f.coefficients() else None for u in self.states]
                for f in listed(F)
            ],
            **options,
        )
        self._starts = np.cumsum([0, *(len(state.x.array) for state in self.states)])

    @cached_property
    def _variation(self):
        w = self.w
        jumps = sum(abs(w("+")[i] - w("-")[i]) for i in np.ndindex(w.ufl_shape))
        return fem.form(jumps * ufl.dS(degree=6), **self.options)

    def _residual(self, values):
        for state, part in zip(self.states, np.split(values, self._starts[1:-1]), strict=True):
            state.x.array[:] = part
        return np.concatenate([fem.assemble_vector(form).array for form in self._F])

    def _matrix(self, free):
        """The Jacobian. UFL's may lose the rule or the tags of F: then take differences of F."""
        starts, matrix = self._starts, np.zeros((self._starts[-1],) * 2, self.options["dtype"])
        for i, j in np.ndindex(len(self.states), len(self.states)):
            if (form := self._jacobian[i][j]) is not None:
                matrix[starts[i] : starts[i + 1], starts[j] : starts[j + 1]] = dense(form)
        matrix = matrix[np.ix_(free, free)]
        direction = np.random.default_rng(0).normal(size=len(free))
        error = self._difference(free, direction) - matrix @ direction
        if np.abs(error).max() <= 1e-12 * np.abs(matrix).max():
            return matrix
        return np.column_stack([self._difference(free, unit) for unit in np.eye(len(free))])

    def _difference(self, free, direction):
        """F is affine in u, so over a step this long only its linear part is left."""
        values = np.zeros(self._starts[-1])
        values[free] = 2.0**200 * direction
        return self._residual(values)[free] / 2.0**200

    def basis(self, free):
        """Of the states that are allowed, on the free degrees of freedom."""
        return scipy.sparse.eye_array(np.count_nonzero(free), format="csr")

    def variation(self):
        return 0.0 if self.w.ufl_element().is_real else fem.assemble_scalar(self._variation).real

    def objective(self, control):
        """Set `w`, solve for `u`, and return the objective. Infinite at a resonance."""
        self.w.x.array[:] = control
        u = np.zeros(self._starts[-1], self.options["dtype"])
        free = np.ones(self._starts[-1], dtype=bool)
        for bcs, start, end in zip(self.bcs, self._starts, self._starts[1:], strict=False):
            for bc in bcs:
                bc.set(u[start:end])
                free[start + bc.dof_indices()[0]] = False
        matrix = self._matrix(np.flatnonzero(free))
        basis = self.basis(free)
        matrix = basis.T @ matrix @ basis
        rows = np.abs(matrix).max(axis=1) + 1e-300
        matrix /= rows[:, None]
        with warnings.catch_warnings(action="ignore"):
            factors = scipy.linalg.lu_factor(matrix)
        estimate = scipy.linalg.get_lapack_funcs("gecon", [matrix])
        if estimate(factors[0], np.linalg.norm(matrix, 1))[0] < self.singular:
            return np.inf
        for _ in range(2):
            u[free] -= basis @ scipy.linalg.lu_solve(
                factors, self._residual(u)[free] @ basis / rows
            )
        self._residual(u)
        value = fem.assemble_scalar(self._J).real + self._misfit()
        return value + (self.alpha and self.alpha * self.variation())

    def enumerate(self, labels, choices, admissible=lambda: True, designs=None):
        """The objective and state of each admissible one of all combinations, or of some."""
        found = []
        for values in itertools.product(*choices) if designs is None else designs:
            objective = self.objective(np.array(values, dtype=float)[labels])
            if np.isfinite(objective) and admissible():
                found.append((objective, flat(self.states)))
        return found


@dataclass
class Case:
    """The arguments of a problem, with its readings apart, and what plain assembly says of it."""

    arguments: dict
    plain: Plain
    enumerated: list
    noise: float
    is_complete: bool
    state_size: float
    readings: object = None
    extras: object = None

    @cached_property
    def problem(self):
        objective = self.arguments["J"] + (self.readings or 0)
        return mcc.ControlProblem(
            **self.completed(self.arguments | {"J": objective}, {}, self._read)
        )

    def completed(self, arguments, substitutes, readings):
        """With any maxima and limits on the state."""
        if self.extras is None:
            return arguments
        maxima, limits = self.extras.stated(substitutes, readings)
        objective = arguments["J"] + maxima if maxima else arguments["J"]
        return arguments | {"J": objective, "constraints": [*arguments["constraints"], *limits]}

    def _read(self, points, values, weights):
        u = listed(self.arguments["u"])[-1]
        return mcc.Readings(
            u[u.ufl_shape[0] - 1] if u.ufl_shape else u, points, values, weights=weights
        )

    @property
    def is_discrete(self):
        return self.arguments.get("integer") or "levels" in self.arguments

    @property
    def optimum(self):
        """The least enumerated objective: only an upper bound, unless the list is complete."""
        return min((objective for objective, _ in self.enumerated), default=np.inf)


def labels_of(partition):
    """The part of each DG0 degree of freedom."""
    return partition.function(np.arange(partition.num_parts)).x.array.real.astype(int)

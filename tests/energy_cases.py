"""Small structures of many kinds, at random, with plain DOLFINx to solve each design."""

from functools import cached_property
from itertools import product

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from ufl import ds, dx, grad, inner, sym

import dolfinx_mcc as mcc

# Those with a bound on the distributed mesh, and those without one.
ENERGIES = (
    *("compliance", "energy", "self-weight", "motion", "motion and load", "load cases"),
    *("worst case", "least volume", "two motions", "cube", "softening", "fined"),
)
OTHERS = "mechanism", "heated", "convection", "tracking", "mode"
# Those whose bound is that of other loads, or of their energies in turn.
SUPERPOSED = "bulk", "mutual energy", "one of two", "soft limit", "worst sum"
RELAXED = "auxetic", "dissipation", "crossed loads", "fined mean"
COUPLED = "heated", "mode"


class Structure:
    """A block of cells that is held on the left."""

    def __init__(self, kind, seed=0, shape=(3, 2), comm=MPI.COMM_SELF, void=None):
        rng, self.kind = np.random.default_rng([seed, 7]), kind
        create = mesh.create_rectangle if len(shape) == 2 else mesh.create_box
        cell = mesh.CellType.quadrilateral if len(shape) == 2 else mesh.CellType.hexahedron
        self.mesh = domain = create(
            comm, [np.zeros(len(shape)), np.array(shape, float)], shape, cell
        )
        self.size, self.x = int(np.prod(shape)), ufl.SpatialCoordinate(domain)
        self.V = fem.functionspace(domain, ("Lagrange", 1, (len(shape),)))
        self.w = w = fem.Function(fem.functionspace(domain, ("DG", 0)))
        self.u, other, v = fem.Function(self.V), fem.Function(self.V), ufl.TestFunction(self.V)
        self.void = fem.Constant(domain, void or 10 ** -rng.uniform(1, 6))
        self.young = fem.Function(w.function_space)
        phase = rng.uniform(0, 6)
        self.young.interpolate(lambda x: 1.5 + np.sin(2 * x[0] + 3 * x[1] + phase))
        self.loads = [fem.Constant(domain, rng.normal(size=len(shape))) for _ in range(2)]
        self.left, self.right = (self.side(at) for at in (0, shape[0]))
        tags = mesh.meshtags(domain, len(shape) - 1, self.right, 1)
        self.tip, self.rng, u = ds(domain, subdomain_data=tags)(1), rng, self.u
        self.material = self.void + {"cube": w**3, "softening": 1 - w}.get(kind, w)
        solid = 1 - w if kind == "softening" else w
        self.volume = fem.Constant(domain, rng.uniform(0.5, 0.8) * self.size)
        self.limits, self.states = [mcc.Constraint(solid * dx, upper=self.volume)], [u]
        self.bcs, self.F, self.J = (
            [self.held(self.left)],
            [self.energy(u, v) - self.work(v)],
            self.work(u),
        )
        self.squares, self.cases = [], None
        getattr(self, "as_" + kind.replace(" ", "_").replace("-", "_"), lambda *_: None)(
            u, other, v
        )

    def side(self, at):
        dim = self.mesh.topology.dim - 1
        return np.sort(
            mesh.locate_entities_boundary(self.mesh, dim, lambda x: np.isclose(x[0], at))
        )

    def held(self, facets, size=0.0, V=None):
        V = V or self.V
        dofs = fem.locate_dofs_topological(V, self.mesh.topology.dim - 1, facets)
        return fem.dirichletbc(
            fem.Constant(self.mesh, size * self.rng.normal(size=V.value_shape)), dofs, V
        )

    def energy(self, u, v):
        stress = sym(grad(u)) + 0.4 * ufl.div(u) * ufl.Identity(len(u))
        return self.material * self.young * inner(stress, grad(v)) * dx(degree=2)

    def work(self, v, case=0):
        return inner(self.loads[case], v) * self.tip

    def as_energy(self, u, *_):
        self.J = 0.5 * self.energy(u, u)

    def as_self_weight(self, u, _, v):
        self.F, self.J = [self.F[0] + 0.3 * self.w * v[1] * dx], self.J - 0.3 * self.w * u[1] * dx

    def as_motion(self, u, _, v):
        self.bcs.append(self.held(self.right, 1.0))
        self.F, self.J = [self.energy(u, v)], -self.energy(u, u)

    def as_motion_and_load(self, u, _, v):
        self.bcs = [self.held(self.left, 1.0)]
        self.J = 2 * self.work(u) - self.energy(u, u)

    def as_load_cases(self, u, other, v):
        self.states, self.J = [u, other], self.J + 2 * self.work(other, 1)
        self.F.append(self.energy(other, v) - self.work(v, 1))

    def as_worst_case(self, u, other, v):
        self.as_load_cases(u, other, v)
        self.J = mcc.Maximum(cases := [self.work(u), self.work(other, 1)])
        self.cases = cases

    def as_least_volume(self, *_):
        (solid,) = self.values(np.ones(self.size), [self.J])
        self.J, self.limits = self.w * dx, [mcc.Constraint(self.J, upper=3 * solid)]

    def as_two_motions(self, u, _, v):
        """Stiff in one motion, and with a least stiffness in another."""
        self.as_motion(u, _, v)
        V = self.V.clone()
        other = fem.Function(V)
        self.bcs += [self.held(self.left, 0.0, V), self.held(self.right, 1.0, V)]
        self.states, self.F = [u, other], [*self.F, self.energy(other, ufl.TestFunction(V))]
        (solid,) = self.values(np.ones(self.size), [stiffness := self.energy(other, other)])
        self.limits.append(mcc.Constraint(stiffness, lower=0.05 * solid))

    def as_soft_limit(self, u, other, v):
        """Stiff in one motion, and soft in another."""
        self.as_two_motions(u, other, v)
        stiffness = self.limits.pop()
        self.limits.append(mcc.Constraint(stiffness.form, upper=8 * stiffness.lower))

    def as_dissipation(self, u, other, v):
        self.as_motion(u, other, v)
        self.J, self.limits = -self.J, [mcc.Constraint(self.w * dx, lower=self.volume)]

    def as_one_of_two(self, u, other, v):
        """No function sees the second state, whose equation has another unit."""
        self.states, self.F = (
            [u, other],
            [*self.F, -1e3 * (self.energy(other, v) - self.work(v, 1))],
        )

    def as_crossed_loads(self, *given):
        """One modulus is rewarded, and another is paid for."""
        (first, _), (_, second) = self.moduli(*given)
        self.J = 0.3 * second - first

    def as_worst_sum(self, u, other, v):
        """The loads act together, or against each other."""
        self.as_load_cases(u, other, v)
        sums = [u + other, u - other]
        self.cases = [
            self.work(each) + sign * self.work(each, 1)
            for each, sign in zip(sums, (1, -1), strict=True)
        ]
        self.J = mcc.Maximum(self.cases)

    def strained(self, u, case, test):
        """The stress under a mean strain, as in a periodic cell, against a strain."""
        strain = sym(grad(u) + self.strains[case])
        stress = strain + 0.4 * ufl.tr(strain) * ufl.Identity(len(u))
        return self.material * self.young * inner(stress, test) * dx(degree=2)

    @cached_property
    def strains(self):
        return [fem.Constant(self.mesh, each) for each in self.rng.normal(size=(2, 2, 2))]

    def moduli(self, u, other, v):
        self.states = [u, other]
        self.bcs.append(self.held(self.right))
        self.F = [self.strained(state, k, grad(v)) for k, state in enumerate(self.states)]
        return [[self.strained(a, k, e) for e in self.strains] for k, a in enumerate(self.states)]

    def as_bulk(self, *given):
        (a, b), (c, d) = self.moduli(*given)
        self.J = -(a + b + c + d)

    def as_mutual_energy(self, u, other, v):
        self.moduli(u, other, v)
        both = grad(u) + self.strains[0] + 0.5 * (grad(other) + self.strains[1])
        self.J = -self.strained(u, 0, both) - 0.5 * self.strained(other, 1, both)

    def as_auxetic(self, *given):
        (stiffness, self.J), _ = self.moduli(*given)
        (solid,) = self.values(np.ones(self.size), [stiffness])
        self.limits.append(mcc.Constraint(stiffness, lower=0.05 * solid))

    def as_fined(self, *_):
        (solid,) = self.values(np.ones(self.size), [self.J])
        miss = (self.w - self.volume / self.size) * dx
        self.limits, self.squares = [], [(solid * 10 ** self.rng.uniform(-1, 2), miss)]

    def as_fined_mean(self, u, *_):
        self.squares = [(0.1, (u[0] - self.w) * dx)]

    def as_mode(self, u, *_):
        self.J, self.squares = 1e-2 * self.w * dx, [(-1.0, self.work(u, 1))]

    def as_mechanism(self, u, _, v):
        self.F, self.J = [self.F[0] + 0.1 * inner(u, v) * self.tip], self.work(u, 1)

    def as_heated(self, u, _, v):
        Q = fem.functionspace(self.mesh, ("Lagrange", 1))
        T, q = fem.Function(Q), ufl.TestFunction(Q)
        self.bcs.append(self.held(self.left, 0.0, Q))
        heat = self.material * inner(grad(T), grad(q)) * dx - q * self.tip
        self.states, self.F = [u, T], [self.F[0] - 0.1 * self.material * T * ufl.div(v) * dx, heat]

    def as_convection(self, u, _, v):
        self.F = [self.F[0] + 0.3 * inner(u.dx(0), v) * dx]

    def as_tracking(self, u, *_):
        self.J = inner(u - self.loads[1], u - self.loads[1]) * dx + 0.1 * self.w * dx

    def problem(self, **changes):
        J = sum((factor * mcc.Squared(form) for factor, form in self.squares), self.J)
        given = {"F": self.F, "J": J, "u": self.states, "w": self.w, "bcs": self.bcs}
        return mcc.ControlProblem(
            **given | {"levels": [0, 1], "constraints": self.limits} | changes
        )

    def values(self, control, forms):
        """Some functionals for a control, which goes by rows of cells, from dense solves."""
        points = self.w.function_space.tabulate_dof_coordinates()
        self.w.x.array[np.lexsort(np.round(points, 9).T)] = control
        for state, residual in zip(self.states[::-1], self.F[::-1], strict=True):
            state.x.array[:], is_free = 0, np.ones(len(state.x.array), bool)
            for bc in self.bcs:
                if bc.function_space in (state.function_space, state.function_space._cpp_object):
                    bc.set(state.x.array)
                    is_free[bc.dof_indices()[0]] = False
            jacobian = self.compiled(residual, state)
            matrix = fem.assemble_matrix(jacobian).to_dense()[is_free][:, is_free]
            for _ in range(2):
                load = fem.assemble_vector(self.compiled(residual)).array
                state.x.array[is_free] -= np.linalg.solve(matrix, load[is_free])
        return [fem.assemble_scalar(self.compiled(form)) for form in forms]

    def compiled(self, form, state=None):
        known, key = vars(self).setdefault("known", {}), (id(form), id(state))
        if key not in known:
            known[key] = form, fem.form(form if state is None else ufl.derivative(form, state))
        return known[key][1]

    def objective(self, control):
        """Infinite if a limit is exceeded."""
        found = self.values(
            control, [*(limit.form for limit in self.limits), *(self.cases or [self.J])]
        )
        squares = sum(c * fem.assemble_scalar(self.compiled(form)) ** 2 for c, form in self.squares)
        for value, limit in zip(found, self.limits, strict=False):
            lower, upper = (
                float(getattr(end, "value", end) or np.nan) for end in (limit.lower, limit.upper)
            )
            if value < lower or value > upper:
                return np.inf
        return max(found[len(self.limits) :]) + squares

    def optimum(self):
        return min(map(self.objective, product((0.0, 1.0), repeat=self.size)))

"""Seeded random problems that draw each of their features independently, so that all pairs meet.

The reference knows no submesh, region or partition. It has twin forms with all Functions on the
whole mesh, and finds neighbours, discs and limits by brute force.
"""

import itertools

from mpi4py import MPI

import basix
import numpy as np
import ufl
from dolfinx import fem, mesh
from ufl import grad, inner

import dolfinx_mcc as mcc
from tests.periodic import PeriodicPlain
from tests.plain import QUICK_JIT, Case, Plain, evaluated, flat, labels_of, unit_mesh
from tests.rule import keep_the_rule
from tests.space_cases import shuffled

CHANCES = {
    "complex": 0.2,
    "degree 2": 0.3,
    "two states": 0.2,
    "periodic": 0.25,
    "submesh": 0.35,
    "data on a submesh": 0.3,
    "two components": 0.35,
    "product": 0.4,
    "power": 0.25,
    "three levels": 0.3,
    "continuous": 0.12,
    "later levels": 0.2,
    "partition": 0.3,
    "fixed cells": 0.45,
    "region": 0.3,
    "feature": 0.35,
    "alpha": 0.4,
    "budget": 0.2,
    "volume": 0.35,
    "abs": 0.35,
    "maximum": 0.25,
    "readings": 0.2,
    "pointwise limit": 0.55,
    "distant entries": 0.5,
    "other units": 0.3,
    "integral limit": 0.25,
}
RIVALS = [
    ("product", "three levels"),
    ("power", "three levels"),
    *(
        ("continuous", name)
        for name in ("product", "power", "three levels", "later levels", "feature")
    ),
]
SHAPES = {"interval": (8,), "triangle": (3, 2), "quadrilateral": (3, 3), "tetrahedron": (1, 2, 1)}
# Expressions in the state and the control.
LIMITED = {
    "state": lambda u, w: ufl.real(u),
    "with a product": lambda u, w: (1 + w) * ufl.real(u),
    "in the solid": lambda u, w: w * inner(u, u),
    "flux": lambda u, w: (2 + w) * inner(grad(u), grad(u)),
}
MOST_PATTERNS, MOST_DESIGNS = 4096, 100


def features_of(seed):
    """Where two exclude each other, a coin decides which stays."""
    rng = np.random.default_rng([seed, 8])
    has = {name for name, chance in CHANCES.items() if rng.random() < chance}
    for pair in RIVALS:
        if has >= set(pair):
            has.remove(pair[rng.integers(2)])
    return has | ({"two components"} if "product" in has else set())


def midpoints(domain):
    cells = np.arange(domain.topology.index_map(domain.topology.dim).size_local, dtype=np.int32)
    return mesh.compute_midpoints(domain, domain.topology.dim, cells)


class Mixed:
    """One seed's problem, and its reference. Designs have a row for each cell of the whole mesh."""

    def __init__(self, seed):
        self.has = has = features_of(seed)
        self.rng = rng = np.random.default_rng([seed, 9])
        cells = ["interval", "quadrilateral", "triangle", "tetrahedron"]
        # The reference repeats the mesh, and a fan of simplices at its end could look like a hinge.
        is_grid = has >= {"periodic", "feature"}
        self.cell = rng.choice(cells[: 2 if is_grid else 3 if "periodic" in has else 4])
        self.mesh = shuffled(unit_mesh(self.cell, SHAPES[self.cell]), rng, MPI.COMM_SELF)
        self.dim, self.dtype = self.mesh.topology.dim, complex if "complex" in has else float
        self.shape = (2,) * ("two components" in has)
        levels = [[-1, 0, 1], [0, 0.4, 1]] if "three levels" in has else [[0, 1], [0.5, 2], [-1, 1]]
        self.levels = np.array(levels[rng.integers(len(levels))], dtype=float)

        inside = np.flatnonzero(self.is_inside(midpoints(self.mesh))).astype(np.int32)
        part, self.map, *_ = mesh.create_submesh(self.mesh, self.dim, inside)
        hosts = self.map.sub_topology_to_topology(np.arange(len(inside), dtype=np.int32), False)
        every = np.arange(len(midpoints(self.mesh)))
        on = {name: (part, hosts) if name in has else (self.mesh, every) for name in CHANCES}
        (own, self.hosts), (of_data, data_hosts) = on["submesh"], on["data on a submesh"]
        self.w, self.twin = (self.cellwise(domain, self.shape) for domain in (own, self.mesh))
        self.data, self.twin_data = self.cellwise(of_data), self.cellwise(self.mesh)
        self.data.x.array[:] = self.twin_data.x.array[data_hosts] = rng.random(len(data_hosts))
        self.mask = self.cellwise(self.mesh)
        self.is_masked = (rng.random(len(every)) < 0.4) & ("distant entries" in has)
        self.is_masked[self.hosts[0]] = False
        self.mask.x.array[self.is_masked] = rng.choice([1e6, 1e12, np.inf])

        space = fem.functionspace(self.mesh, ("Lagrange", 1 + ("degree 2" in has)))
        self.states = [
            fem.Function(space, dtype=self.dtype) for _ in range(1 + ("two states" in has))
        ]
        self.numbers = [self.constant(x) for x in rng.uniform(0.3, 1, 6)]
        self.bcs = []
        if self.dim > 1 or "periodic" not in has:
            held = fem.locate_dofs_geometrical(space, lambda x: x[self.dim - 1] < 1e-9)
            self.bcs = [fem.dirichletbc(self.constant(rng.choice([0, 0.1])), held, space)]
        self.kind, self.points = rng.choice(list(LIMITED)), rng.choice(["default", "nodes", "DG0"])
        self.sensors, self.read = rng.random((2, self.dim)), rng.normal(size=2) / 5
        self.alpha = 10 ** rng.uniform(-4, -2) * ("alpha" in has)
        self.size = (
            rng.choice([0.3, 0.5] if self.dim == 1 else [0, 0.6, 0.7]) if "feature" in has else None
        )

    def is_inside(self, places):
        return places[:, min(self.dim - 1, 1)] % 1 < (
            0.5 if self.cell in ("triangle", "tetrahedron") else 0.7
        )

    def cellwise(self, domain, shape=()):
        return fem.Function(fem.functionspace(domain, ("DG", 0, shape or None)), dtype=self.dtype)

    def constant(self, value):
        return fem.Constant(self.mesh, np.asarray(value, dtype=self.dtype))

    def forms(self, w, data):
        """`F`, the integrals of `J`, those that may be limited, and the pointwise expression."""
        has, dx, x = self.has, ufl.dx(self.mesh), ufl.SpatialCoordinate(self.mesh)
        (first, last), c, u = (w[0], w[1]) if self.shape else (w, w), self.numbers, self.states[-1]
        stiffness = 1.5 + (first**3 if "power" in has else first)
        reaction = 5 + 2 * last + (first * last if "product" in has else 0)
        reaction += 3j * c[0] if "complex" in has else 0
        F, loads = [], [1 + 4 * c[1] * x[0] + c[2] * last + data, 4 * self.states[0]]
        for state, load in zip(self.states, loads, strict=False):
            v = ufl.TestFunction(state.function_space)
            F.append(
                (stiffness * inner(grad(state), grad(v)) + inner(reaction * state - load, v)) * dx
            )
        miss = u - c[3] * x[self.dim - 1] / 2
        J = inner(miss, miss) * dx + (c[4] / 50 * abs(first - data) * dx if "abs" in has else 0)
        integrals = {"volume": (first + c[5] * last) * dx, "integral limit": inner(u, u) * dx}
        integrals = {name: form for name, form in integrals.items() if name in has}
        return F, J, integrals, LIMITED[self.kind](u, first)

    def arguments(self, limits):
        has, u = self.has, self.states[-1]
        F, J, integrals, expression = self.forms(self.w, self.data)
        if "maximum" in has:
            J += mcc.Maximum(ufl.real(u) / 20 - self.mask, space=u.function_space)
        if "readings" in has:
            J += mcc.Readings(u, self.sensors, self.read, weights=0.1)
        constraints = [mcc.Constraint(form, upper=limits[name]) for name, form in integrals.items()]
        if "pointwise limit" in has:
            spaces = {"default": None, "nodes": u.function_space, "DG0": self.mask.function_space}
            expression -= self.mask + self.constant(limits["pointwise limit"])
            if "other units" in has:
                expression = ufl.as_vector([1e-6 * expression, 1e11 * (ufl.real(u.dx(0)) - 1e3)])
            constraints.append(mcc.Constraint(expression, upper=0, space=spaces[self.points]))
        return {
            "F": F,
            "J": J,
            "u": self.states,
            "w": self.w,
            "bcs": self.bcs,
            "constraints": constraints,
            "alpha": self.alpha,
            "tv_budget": limits.get("budget"),
            "min_feature": self.size,
            "periodic": np.eye(self.dim)[:1] if "periodic" in has else None,
            "entity_maps": [self.map],
            "jit_options": QUICK_JIT,
        }

    def controls(self):
        """The arguments that say which controls there are, and all of those."""
        has, rng, domain = self.has, self.rng, self.w.function_space.mesh
        is_continuous, width = "continuous" in has, 1 + len(self.shape)
        values = np.linspace(*self.levels, 3) if is_continuous else self.levels
        given, parts = {} if is_continuous else {"levels": values}, np.arange(len(self.hosts))
        most = 2 if is_continuous else MOST_PATTERNS if "feature" in has else MOST_DESIGNS
        most = most if is_continuous else int(np.log(most) / np.log(len(values)))
        if "partition" in has or is_continuous:
            given["partition"] = mcc.Partition.automatic(domain, min(len(parts), 4))
            parts = labels_of(given["partition"])
        count = parts.max() + 1
        is_beyond = (np.arange(count) == rng.integers(1, count)) & ("region" in has)
        is_fixed = (rng.random((count, width)) < 0.3) & ("fixed cells" in has)
        is_fixed[0], is_fixed[is_beyond] = False, False
        # Whatever is too much to enumerate lies beyond the region, or else is fixed too.
        for part in rng.permutation(np.arange(1, count)):
            if np.count_nonzero(~is_fixed[~is_beyond]) > most:
                is_beyond[part], is_fixed[part] = "region" in has, "region" not in has
        fixed, outside = rng.choice(values, (count, width)), rng.choice(values, width)
        if rng.random() < 0.5:
            fixed[:] = outside
        given["bounds"] = [self.w.copy(), self.w.copy()]
        for bound, end in zip(given["bounds"], values[[0, -1]], strict=True):
            bound.x.array[:] = np.where(is_fixed, fixed, end)[parts].ravel()
        if "region" in has:
            given |= {
                "region": np.flatnonzero(~is_beyond[parts]),
                "outside": outside.reshape(self.shape),
            }
            is_fixed[is_beyond], fixed[is_beyond] = True, outside
        choices = (
            [v] if f else values for f, v in zip(is_fixed.ravel(), fixed.ravel(), strict=True)
        )
        designs = np.array([*itertools.product(*choices)]).reshape(-1, count, width)[:, parts]
        self.is_free = ~is_fixed.all(axis=1)[parts]
        return given, designs[self.keep_the_rule(designs)]

    def keep_the_rule(self, designs):
        """On three copies of a periodic mesh, of which the middle one counts."""
        if self.size is None:
            return np.ones(len(designs), dtype=bool)
        own, copies = self.w.function_space.mesh, 3 if "periodic" in self.has else 1
        tiled, cell, is_middle = own, np.arange(len(self.hosts)), True
        if copies > 1:
            count, *others = SHAPES[self.cell]
            tiled = unit_mesh(self.cell, (copies * count, *others))
            tiled.geometry.x[:, 0] *= copies
            if "submesh" in self.has:
                inside = np.flatnonzero(self.is_inside(midpoints(tiled))).astype(np.int32)
                tiled = mesh.create_submesh(tiled, self.dim, inside)[0]
            places = midpoints(tiled)
            cell = np.linalg.norm(places[:, None] % 1 - midpoints(own), axis=2).argmin(axis=1)
            is_middle = places[:, 0] // 1 == 1
        codes = np.searchsorted(self.levels, designs) @ 3 ** np.arange(designs.shape[2])
        return keep_the_rule(tiled, self.size, codes[:, cell], self.is_free[cell] & is_middle)


class Reference:
    """The objective of a design, and what its limits apply to."""

    def __init__(self, s):
        self.s, self.limits = s, {}
        F, J, integrals, expression = s.forms(s.twin, s.twin_data)
        kind = PeriodicPlain if "periodic" in s.has else Plain
        self._plain = plain = kind(F, J, s.states, s.twin, s.bcs)
        plain.axes, self.states = (0,), s.states
        self._integrals = {
            name: fem.form(form, **plain.options) for name, form in integrals.items()
        }
        self._nodes = s.states[-1].function_space.element.interpolation_points
        middle = s.mask.function_space.element.interpolation_points
        by_default = middle if s.kind == "flux" else np.vstack([self._nodes, middle])
        points = {"default": by_default, "nodes": self._nodes, "DG0": middle}[s.points]
        self._expression = fem.Expression(expression, points, **plain.options)
        # Without a space, what vanishes with the control is limited on the control's mesh alone.
        is_own = s.points == "default" and s.kind == "in the solid"
        cells = s.hosts if is_own else np.arange(len(s.is_masked))
        self._cells = cells[~s.is_masked[cells]].astype(np.int32)
        self._facets = [*self._shared_facets()]

    def _shared_facets(self):
        s, seen = self.s, {}
        corners = s.mesh.geometry.x[s.mesh.geometry.dofmaps[0][s.hosts]]
        for cell, facet in itertools.product(
            range(len(corners)), basix.topology(s.mesh.basix_cell())[-2]
        ):
            middle, edges = corners[cell, facet].mean(axis=0), np.diff(corners[cell, facet], axis=0)
            middle[0] *= not ("periodic" in s.has and middle[0] > 1 - 1e-9)
            if (other := seen.setdefault(tuple(middle.round(9)), cell)) != cell:
                yield cell, other, np.sqrt(np.linalg.det(edges @ edges.T)) / max(len(edges), 1)

    def measure(self, design):
        """The objective, and the value of each limited quantity."""
        s, u = self.s, self.s.states[-1]
        design = np.reshape(design.real, (len(s.hosts), -1))
        extended = np.zeros((len(s.is_masked), design.shape[1]))
        extended[s.hosts] = design
        value = self._plain.objective(extended.ravel())
        variation = sum(size * np.abs(design[a] - design[b]).sum() for a, b, size in self._facets)
        value += s.alpha * variation
        if "maximum" in s.has:
            value += u.x.array[u.function_space.dofmap.list[~s.is_masked]].real.max() / 20
        if "readings" in s.has:
            value += 0.05 * np.sum(abs(evaluated(u, s.sensors).ravel() - s.read) ** 2)
        found = {name: fem.assemble_scalar(form).real for name, form in self._integrals.items()}
        found["budget"] = variation
        found["pointwise limit"] = self._expression.eval(s.mesh, self._cells).real.max()
        return value, {name: x for name, x in found.items() if name in s.has}

    def objective(self, design):
        """Infinite unless it keeps the rule and the limits."""
        value, found = self.measure(design)
        is_kept = self.s.keep_the_rule(np.reshape(design.real, (1, len(self.s.hosts), -1)))[0]
        is_within = all(
            found[k] <= limit + 1e-7 * (1e-3 + abs(limit)) for k, limit in self.limits.items()
        )
        return value if is_kept and is_within else np.inf


def _between(values, rng):
    """A limit that is mostly active, sometimes idle or impossible, and never near a value."""
    ordered, size = np.unique(values), np.abs(values).max() + 1e-3
    ends = np.flatnonzero(np.diff(ordered) > 1e-4 * size)
    if (chance := rng.random()) < 0.04 and ordered[0] > 0.1 * size:
        return 0.9 * ordered[0]
    if chance > 0.9 or not len(ends):
        return ordered[-1] + 0.1 * size
    end = ends[int(len(ends) * rng.uniform(0.25, 1))]
    return ordered[end : end + 2].mean()


def mixed_case(seed):
    """The case, its admissible designs, and those that break a limit."""
    s = Mixed(seed)
    (given, designs), reference = s.controls(), Reference(s)
    measured = [(*reference.measure(design), flat(s.states)) for design in designs]
    is_kept = np.ones(len(designs), dtype=bool)
    for name in reference.measure(0 * s.w.x.array)[1]:
        values = np.array([found[name] for _, found, _ in measured])
        limit = _between(values[is_kept], s.rng) if is_kept.any() else 1.0
        reference.limits[name], is_kept = limit, is_kept & (values <= limit)
    enumerated = [(value, state) for value, _, state in itertools.compress(measured, is_kept)]
    arguments = s.arguments(reference.limits) | given
    case = Case(arguments, reference, enumerated, 1e-12, "continuous" not in s.has, 1.0)
    if "later levels" in s.has:
        other = s.levels[[0, -1]] if "three levels" in s.has else np.append(s.levels, 3)
        first = {"levels": np.union1d(other, given.get("outside", other)), "bounds": None}
        case.problem = mcc.ControlProblem(
            **arguments | (first if not s.has & {"power", "product"} else {"bounds": None})
        )
        case.problem.levels, case.problem.bounds = given["levels"], given["bounds"]
    return case, designs[is_kept], designs[~is_kept]

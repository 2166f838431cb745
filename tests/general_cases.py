"""Seeded random problems with every kind of state, control and objective.

A seed's remainders choose the physics and the control's space, and so the forms. All else is data,
which costs no compilation.
"""

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, mesh
from ufl import div, ds, dx, grad, inner, sym

import dolfinx_mcc as mcc
from tests.plain import QUICK_JIT, Case, Plain, evaluated, flat, labels_of, listed, unit_mesh

# The space of the control, its components, and whether the forms have a curved function of it.
CONTROLS = [
    ("DG", 1, False),
    ("Real", 3, False),
    ("DG", 1, True),
    ("DG", 2, False),
    ("Real", 1, False),
    ("DG", 2, True),
]
# With eleven kinds of physics, the seeds run through all pairs with these six.


class Dice:
    """The mesh and the control of one seed, and its random data."""

    def __init__(self, seed, cell, extras=None, rule=None):
        self.rng = rng = np.random.default_rng([seed, 2])
        dim = {"interval": 1, "tetrahedron": 3, "hexahedron": 3}.get(cell, 2)
        shape = rng.integers(*{1: (6, 13), 2: (3, 5), 3: (2, 3)}[dim], size=dim)
        self.mesh = unit_mesh(cell, rule.shape(cell) if rule else shape)
        self.mesh.geometry.x[:] **= rng.choice([1.0, 1.0, 1.5])
        self.dim, self.x = dim, ufl.SpatialCoordinate(self.mesh)
        self.family, self.width, self.is_curved = (
            (rule or extras).control if rule or extras else CONTROLS[seed % len(CONTROLS)]
        )
        self._has_product = extras and extras.has_product
        shape = (self.width,) * (self.width > 1)
        element = ("DG", 0, shape) if shape else ("DG", 0)
        if self.family == "Real":
            element = basix.ufl.real_element(self.mesh.basix_cell(), shape)
        self.w = fem.Function(fem.functionspace(self.mesh, element))
        self.components = [self.w[k] for k in range(self.width)] if shape else [self.w]
        self._choose_values(is_discrete=self.is_curved or bool(rule))
        self.num_parts = rule.num_parts(self) if rule else self.num_parts
        self.state_size, self.equation_size = self.scale(6), self.scale(9) * rng.choice([1, 1, -1])
        self.objective_size, self.contrast = self.scale(9), 1.0

    def _choose_values(self, is_discrete):
        rng = self.rng
        kind = rng.choice(["integer", "levels"] + ["continuous"] * (not is_discrete))
        count = 2 if self.is_curved else int(rng.integers(2, 5))
        self.values = rng.integers(-2, 2) + np.arange(float(count))
        if kind != "integer":
            self.values = self.scale(4) * np.cumsum(
                np.append(rng.normal(), rng.uniform(0.05, 1, count - 1))
            )
        self.conditions = {"bounds": tuple(self.values[[0, -1]]), "integer": kind == "integer"}
        if kind == "levels":
            self.conditions = {"levels": rng.permutation(self.values).tolist()}
        self.is_discrete = kind != "continuous"
        if not self.is_discrete:
            self.values = np.linspace(*self.values[[0, -1]], 4)
        most = int(np.log(100) / np.log(len(self.values))) // self.width
        self.num_parts = 1 if self.family == "Real" else int(rng.integers(1, max(most, 1) + 1))

    def sometimes(self, chance, value):
        return value if self.rng.random() < chance else 0 * value

    def scale(self, decades):
        return 10.0 ** self.sometimes(0.4, self.rng.uniform(-decades, decades))

    def constant(self, value):
        return fem.Constant(self.mesh, np.asarray(value, dtype=float))

    def piecewise(self, values):
        function = fem.Function(fem.functionspace(self.mesh, ("DG", 0)))
        function.x.array[:] = values(len(function.x.array))
        return function

    def share(self, component):
        """A component of the control as a number from 0 to 1, which may rise or fall with it."""
        low, high = self.values[[0, -1]][:: self.rng.choice([1, 1, -1])]
        share = (component - self.constant(low)) / self.constant(high - low)
        return (
            share**3 * ufl.conditional(share > 0.5, 1, 2) / (2 - share) if self.is_curved else share
        )

    def material(self, softest=1e-3):
        """A positive coefficient that the control changes by some factor."""
        rng = self.rng
        void = rng.choice([1, 0.3, 0.1, 1e-2, softest])
        self.contrast, total = max(self.contrast, 1 / void), self.constant(void)
        for component in self.components:
            reach = self.piecewise(
                lambda n: rng.uniform(0.5, 1, n) * (rng.random(n) > self.sometimes(0.4, 0.4))
            )
            total += reach * self.share(component)
        if self._has_product:
            first, second = map(self.share, self.components[:2])
            total += self.constant(rng.uniform(-0.9 * void, 1)) * first * second
        return total

    def effect(self, size):
        """A coefficient of either sign, which is often zero."""
        factors = self.sometimes(0.5, size * self.rng.normal(size=self.width))
        return sum(
            self.constant(f) * self.share(c) for f, c in zip(factors, self.components, strict=True)
        )

    def space(self, degree=1, shape=None):
        return fem.functionspace(self.mesh, ("Lagrange", degree, shape))

    def held(self, space, where=lambda x: x[0] < 1e-9, moves=0.0):
        """A Dirichlet condition on a scalar space or subspace."""
        facets = mesh.locate_entities_boundary(self.mesh, self.dim - 1, where)
        self.mesh.topology.create_connectivity(self.dim - 1, self.dim)
        dofs = fem.locate_dofs_topological(space, self.dim - 1, facets)
        return fem.dirichletbc(
            float(self.sometimes(moves, self.state_size * self.rng.normal())), dofs, space
        )

    def load(self, shape=(), size=3.0):
        """A load that varies over the domain."""
        mean, slope = (
            self.constant(size * self.state_size * self.rng.normal(size=shape)) for _ in range(2)
        )
        return mean + slope * self.x[0]


# Each returns the residuals, the states, the conditions, and the work of the load if that may be J.
def conduction(d, degree=1):
    space = d.space(degree)
    u, v = fem.Function(space), ufl.TestFunction(space)
    flow = d.effect(2.0) * inner(d.constant(d.rng.normal(size=d.dim)), grad(u))
    F = (
        d.material(0.1) * inner(grad(u), grad(v)) + (flow + d.effect(d.state_size) - d.load()) * v
    ) * dx
    return F + d.effect(0.2) * u * v * ds, u, [d.held(space, moves=0.5)], None


def heat_sink(d):
    space, load = d.space(), d.load()
    u, v = fem.Function(space), ufl.TestFunction(space)
    leak = d.constant(d.sometimes(0.3, 2.0)) * d.share(d.components[0]) + d.constant(
        d.sometimes(0.3, 0.1)
    )
    F = (d.material(1e-9) * inner(grad(u), grad(v)) - load * v) * dx + leak * u * v * ds
    return F, u, [d.held(space, moves=0.1)], load * u * dx


def _elastic(d, u, material, load):
    v, ratio = ufl.TestFunction(u.function_space), d.constant(d.rng.uniform(0, 2))
    energy = inner(sym(grad(u)), grad(v)) + ratio * div(u) * div(v)
    return material * energy * dx - inner(load, v) * ds


def elasticity(d):
    space, load = d.space(1, (d.dim,)), d.load((d.dim,))
    u = fem.Function(space)
    # Each component slides along a wall of its own.
    bcs = [d.held(space.sub(k), lambda x, k=k: x[k] < 1e-9, 0.1) for k in range(d.dim)]
    return _elastic(d, u, d.material(1e-9), load), u, bcs, inner(load, u) * ds


def load_cases(d):
    space, material = d.space(1, (d.dim,)), d.material(1e-6)
    states, loads = [fem.Function(space) for _ in range(2)], [d.load((d.dim,)) for _ in range(2)]
    F = [_elastic(d, u, material, load) for u, load in zip(states, loads, strict=True)]
    weights = d.rng.uniform(0.2, 2), d.rng.choice([1.0, 1.0, 1e-3, 0.0, -0.2])
    work = sum(
        d.constant(c) * inner(f, u) * ds for c, f, u in zip(weights, loads, states, strict=True)
    )
    return F, states, [d.held(space.sub(k)) for k in range(d.dim)], work


def helmholtz(d):
    """Real and imaginary part, with an absorbing boundary."""
    element = basix.ufl.element("P", d.mesh.basix_cell(), 1)
    space = fem.functionspace(d.mesh, basix.ufl.mixed_element([element, element]))
    u, k = fem.Function(space), d.constant(d.rng.uniform(1, 6))
    (a, b), (p, q) = ufl.split(u), ufl.TestFunctions(space)
    density, index = 1 + d.effect(0.1), d.material(0.1)
    F = density * (inner(grad(a), grad(p)) + inner(grad(b), grad(q))) * dx
    F += k * (b * p - a * q) * ds - (k**2 * index * (a * p + b * q) + d.load(size=10) * p) * dx
    return F, u, [d.held(space.sub(0), moves=0.5)] * (d.rng.random() < 0.3), None


def brinkman(d):
    """Taylor and Hood's elements: a saddle point, with components of two degrees."""
    cell = d.mesh.basix_cell()
    elements = [basix.ufl.element("P", cell, 2, shape=(2,)), basix.ufl.element("P", cell, 1)]
    space = fem.functionspace(d.mesh, basix.ufl.mixed_element(elements))
    state = fem.Function(space)
    (u, p), (v, q) = ufl.split(state), ufl.TestFunctions(space)
    drag = d.constant(d.rng.choice([3, 30, 300])) * d.material()
    F = inner(grad(u), grad(v)) - p * div(v) - q * div(u) + inner(drag * u - d.load((2,)), v)
    return F * dx, state, [d.held(space.sub(0).sub(k), moves=0.5) for k in range(2)], None


def time_steps(d):
    """Three steps of the heat equation. The last has conditions of its own."""
    space, material, rate = d.space(), d.material(0.1), d.constant(d.rng.uniform(1, 20))
    spaces = [space, space, space.clone()]
    states, F, before = [fem.Function(each) for each in spaces], [], d.load(size=1)
    heating = d.effect(5 * d.state_size)
    for u in states:
        v = ufl.TestFunction(u.function_space)
        F.append((material * inner(grad(u), grad(v)) + (rate * (u - before) - heating) * v) * dx)
        before = u
    return F, states, [d.held(space, moves=0.5), d.held(spaces[2], lambda x: x[0] > 1 - 1e-9)], None


def thermoelasticity(d):
    """Two states in different spaces and units, of which the second drives the first."""
    F, temperature, bcs, _ = conduction(d)
    u, unit = fem.Function(d.space(1, (d.dim,))), d.constant(d.scale(3))
    material, v = d.material(0.1), ufl.TestFunction(u.function_space)
    elastic = (
        _elastic(d, u, material, unit * d.load((d.dim,)))
        - unit * material * temperature * div(v) * dx
    )
    bcs += [d.held(u.function_space.sub(k)) for k in range(d.dim)]
    return [elastic, F], [u, temperature], bcs, None


PHYSICS = [
    (conduction, "triangle"),
    (elasticity, "quadrilateral"),
    (helmholtz, "triangle"),
    (heat_sink, "quadrilateral"),
    (time_steps, "interval"),
    (load_cases, "triangle"),
    (brinkman, "triangle"),
    (lambda d: conduction(d, degree=3), "interval"),
    (thermoelasticity, "triangle"),
    (elasticity, "tetrahedron"),
    (helmholtz, "interval"),
]


def self_weight(d):
    space, load = d.space(1, (d.dim,)), d.load((d.dim,))
    u, v = fem.Function(space), ufl.TestFunction(space)
    weight = d.share(d.components[0]) * d.load((d.dim,))
    F = _elastic(d, u, d.material(1e-6), load) - inner(weight, v) * dx
    bcs = [d.held(space.sub(k)) for k in range(d.dim)]
    return F, u, bcs, inner(load, u) * ds + inner(weight, u) * dx


def loads_alone(d):
    space = d.space()
    u, v, flow = fem.Function(space), ufl.TestFunction(space), d.constant(5 * d.rng.normal())
    heat = sum(d.load(size=10) * d.share(component) for component in d.components)
    F = (inner(grad(u), grad(v)) + (flow * u.dx(0) - heat - d.load()) * v) * dx
    return F, u, [d.held(space, moves=0.5)], None


def lossy_slab(d):
    """A wave that the control changes only in the first cells."""
    space, k = d.space(1, (2,)), d.constant(d.rng.uniform(1, 6))
    u, v, times_i = fem.Function(space), ufl.TestFunction(space), ufl.as_matrix([[0, -1], [1, 0]])
    slab = d.piecewise(lambda n: d.rng.uniform(0.5, 4) * (np.arange(n) < n / 3))
    loss = d.constant(d.sometimes(0.7, 10 ** d.rng.uniform(-3, 0)))
    polarisation = slab * sum(map(d.share, d.components)) * (u + loss * times_i * u)
    F = (inner(grad(u), grad(v)) - k**2 * inner(u + polarisation, v) - d.load(size=10) * v[0]) * dx
    return F - k * inner(times_i * u, v) * ds, u, [], None


# Those in which the control acts on the load, or leaves most states to be condensed.
LOCAL_PHYSICS = [
    (self_weight, "quadrilateral"),
    (loads_alone, "triangle"),
    (lossy_slab, "triangle"),
    (loads_alone, "interval"),
    (lossy_slab, "interval"),
]


def readings(d, u):
    """Readings of one component at places that include a vertex, and their misfit by `eval`."""
    rng, count = d.rng, int(d.rng.integers(1, 8))
    points = rng.random((count, d.dim))
    points[0] = d.mesh.geometry.x[rng.integers(len(d.mesh.geometry.x)), : d.dim]
    values = d.state_size * rng.normal(size=count)
    weights = d.objective_size / d.state_size**2 * rng.uniform(0, 1, count)
    field = u[u.ufl_shape[0] - 1] if u.ufl_shape else u

    def misfit():
        function = u.sub(u.function_space.num_sub_spaces - 1).collapse() if u.ufl_shape else u
        return weights @ (evaluated(function, points)[:, 0] - values) ** 2 / 2

    return mcc.Readings(field, points, values, weights=weights), misfit


def indefinite_terms(d, states, shares, rng):
    """A concave misfit, a product of two states, and the control times a square of the state."""
    unit, first, last = d.objective_size / d.state_size**2, states[0], states[-1]
    first, last = (s[(0,) * len(s.ufl_shape)] if s.ufl_shape else s for s in (first, last))
    sizes = unit * rng.normal(size=3) * np.append(1, rng.random(2) < 0.5)
    terms = -(first**2) * (1 + d.x[0]), first.dx(0) * last / 5, shares[-1] * last**2
    return sum(d.constant(size) * term for size, term in zip(sizes, terms, strict=True)) * dx


def general_case(seed, indefinite=False, kinds=PHYSICS, extras=None, rule=None):
    physics, cell = kinds[seed % len(kinds)]
    d = Dice(seed, cell, extras, rule)
    rng, (F, u, bcs, work) = d.rng, physics(d)
    scale = d.constant(d.equation_size)
    F = [scale * form for form in F] if isinstance(F, list) else scale * F

    unit, is_work = d.objective_size / d.state_size**2, work is not None and rng.random() < 0.7
    has_readings = not is_work and rng.random() < 0.5
    seen = unit * (not is_work) * (not has_readings or rng.random() < 0.5)
    J = sum(
        d.constant(seen) * inner(miss := state - d.load(state.ufl_shape, 0.5), miss) * dx
        for state in listed(u)
    )
    J += 0 if work is None else d.constant(unit * is_work) * work
    price, cost = (
        d.constant(d.sometimes(0.4, d.objective_size * rng.uniform(0, 3))) for _ in range(2)
    )
    shares = [d.share(component) for component in d.components]
    J += sum(price * share + cost * share**2 for share in shares) * dx
    if indefinite:
        J += indefinite_terms(d, listed(u), shares, np.random.default_rng([seed, 4]))
    span = np.ptp(d.values)
    alpha = d.sometimes(0.7, d.objective_size / span * 10 ** rng.uniform(-3, 0))
    extra, misfit = readings(d, listed(u)[-1]) if has_readings else (None, lambda: 0.0)
    J = extras.objective(d, listed(u), J, work, shares) if extras else J
    plain = Plain(F, J, u, d.w, bcs, alpha, lambda: misfit() + (extras.cost() if extras else 0))
    plain.singular = 1e-11 / d.contrast

    amount, limits, budget = sum(shares) * dx, (-np.inf, np.inf), None
    if rng.random() < 0.6:
        low, high = np.sort(d.width * rng.uniform(-0.05, 1.05, 2))
        limits = [(low, np.inf), (-np.inf, high), (-np.inf, high), (low, high)][rng.integers(4)]
    if rng.random() < 0.2:
        budget = span * rng.uniform(0.2, 2)
    if d.family == "Real":
        alpha, budget = 0.0, None
    total = fem.form(amount, jit_options=QUICK_JIT)

    def admissible():
        within = limits[0] <= fem.assemble_scalar(total) <= limits[1]
        within = within and (budget is None or plain.variation() <= budget)
        return within and (extras is None or extras.admits())

    partition = None if d.family == "Real" else mcc.Partition.automatic(d.mesh, d.num_parts)
    constraint = mcc.Constraint(amount, lower=limits[0], upper=limits[1])
    arguments = {"F": F, "J": J, "u": u, "w": d.w, "bcs": bcs, "alpha": alpha, **d.conditions}
    arguments |= {"constraints": [constraint] * bool(np.isfinite(limits).any())}
    arguments |= {"partition": partition, "tv_budget": budget, "jit_options": QUICK_JIT}
    parts = labels_of(partition) if partition else np.zeros(1, dtype=int)
    fixed = rule.fixed(d) if rule else np.full(d.num_parts, np.nan)
    if not rule and d.num_parts > 2 and rng.random() < 0.4:
        fixed[-1] = rng.choice(d.values)
    choices = [d.values if np.isnan(value) else [value] for value in np.repeat(fixed, d.width)]
    if not np.isnan(fixed).all():
        ends = (np.nan_to_num(fixed, nan=end)[parts] for end in d.values[[0, -1]])
        arguments["bounds"] = [d.piecewise(lambda _, end=end: end) for end in ends]
    designs = rule.designs(d, parts, choices) if rule else None
    arguments |= rule.arguments if rule else {}
    labels = (parts[:, None] * d.width + np.arange(d.width)).ravel()
    enumerated = plain.enumerate(labels, choices, admissible, designs)
    value, state = min(enumerated, key=lambda entry: entry[0]) if enumerated else (0, flat(u))
    # A state that a soft void lets grow costs as many digits.
    is_quadratic = indefinite or not is_work
    noise = 1e-12 * d.objective_size * (1 + is_quadratic * np.abs(state).max() / d.state_size) ** 2
    noise += 1e-13 * np.abs(state).max() / d.state_size * abs(value)
    # The best design may then be the one that lets a void move most, which costs its contrast.
    noise += indefinite * 1e-13 * d.contrast * abs(value)
    return Case(arguments, plain, enumerated, noise, d.is_discrete, d.state_size, extra)

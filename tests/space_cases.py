"""Seeded random problems in complex numbers, with edge elements, periodic cells and submeshes.

A seed's remainder chooses the forms. All data is a function of the place, so a seed gives the same
problem on any ranks. The forms are written for both builds of DOLFINx.
"""

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import default_scalar_type, fem, mesh
from ufl import curl, div, grad, inner, sym

import dolfinx_mcc as mcc
from tests.periodic import PeriodicPlain, keeps_the_rule
from tests.plain import QUICK_JIT, Case, Plain, evaluated, flat, labels_of, listed, unit_mesh


def shuffled(domain, rng, comm):
    """The same cells with other numbers, and with their vertices in another order."""
    x, cells = domain.geometry.x[:, : domain.geometry.dim], domain.geometry.dofmaps[0]
    corners, numbers = basix.geometry(domain.basix_cell()).astype(int), rng.permutation(len(x))
    if (dim := corners.shape[1]) == len(corners) - 1:
        cells = rng.permuted(cells, axis=1)
    else:
        turned = (corners[:, rng.permutation(dim)] ^ rng.integers(2, size=dim) for _ in cells)
        cells = np.take_along_axis(cells, np.array([*turned]) @ 2 ** np.arange(dim), axis=1)
    own = slice(None if comm.rank == 0 else 0)
    element = ufl.Mesh(basix.ufl.element("P", domain.basix_cell(), 1, shape=(dim,)))
    cells = numbers[rng.permutation(cells)].astype(np.int64)
    # Without ghosts, DOLFINx's ds can include the point at which two ranks divide an interval.
    ghosts = mesh.GhostMode.shared_facet if dim == 1 else mesh.GhostMode.none
    partitioner = mesh.create_cell_partitioner(ghosts, 2)
    return mesh.create_mesh(comm, cells[own], element, x[np.argsort(numbers)][own], partitioner)


class Stage:
    """The mesh, the control and the random data of one seed. A kind fills in the rest."""

    def __init__(self, seed, comm):
        self.rng, self.comm = np.random.default_rng([seed, 7]), comm
        self.bcs, self.maps, self.axes, self.feature = [], [], (), None
        self.limited = self.work = self.readings = None

    def begin(self, cell, least, most, dtype=default_scalar_type, axes=()):
        rng, self.dtype, self.axes = self.rng, dtype, axes
        self.dim = {"interval": 1, "tetrahedron": 3, "hexahedron": 3}.get(cell, 2)
        plain = unit_mesh(cell, rng.integers(least, np.add(most, 1), self.dim))
        plain.geometry.x[:] = plain.geometry.x.round(12) ** rng.choice([1.0, 1.5])
        self.mesh = shuffled(plain, rng, self.comm)
        self.x, self.dx, self.ds = (
            ufl.SpatialCoordinate(self.mesh),
            ufl.dx(self.mesh),
            ufl.ds(self.mesh),
        )
        self.values = np.cumsum(rng.uniform(0.2, 1, rng.choice([2, 2, 3]))) - rng.integers(2)
        self.control_on(self.mesh)

    def control_on(self, domain):
        self.w = self.function(("DG", 0), domain)
        low, high = self.values[[0, -1]][:: self.rng.choice([1, -1])]
        self.share = (self.w - self.constant(low, domain)) * self.constant(1 / (high - low), domain)

    def submesh(self, dim, where):
        locate = mesh.locate_entities if dim == self.dim else mesh.locate_entities_boundary
        part, found, *_ = mesh.create_submesh(self.mesh, dim, locate(self.mesh, dim, where))
        self.maps.append(found)
        return part

    def function(self, element, domain=None):
        return fem.Function(fem.functionspace(domain or self.mesh, element), dtype=self.dtype)

    def unknown(self, *element, shape=None):
        cell = self.mesh.basix_cell()
        if element == ("Real",):
            u = self.function(basix.ufl.real_element(cell, shape or ()))
        else:
            u = self.function(element[0] if len(element) == 1 else (*element, shape))
        return u, ufl.TestFunction(u.function_space)

    def constant(self, value, domain=None):
        return fem.Constant(domain or self.mesh, np.asarray(value, dtype=self.dtype))

    def random(self, shape=(), is_complex=False):
        real, imaginary = self.rng.normal(size=(2, *shape))
        return real + 1j * imaginary if is_complex else real

    def load(self, shape=(), is_complex=False):
        mean, slope = (self.constant(self.random(shape, is_complex)) for _ in range(2))
        return mean + slope * self.x[0] * self.x[self.dim - 1]

    def material(self):
        return self.constant(self.rng.choice([1, 0.1, 0.01])) + self.share

    def permittivity(self):
        loss = self.rng.choice([0, 0.01, 0.5])
        return 1 + self.constant(self.rng.uniform(0.3, 3) + 1j * loss) * self.share

    def hold(self, u, where, part=None):
        """With random values that depend on the last coordinate alone."""
        space = u.function_space if part is None else u.function_space.sub(part)
        data = self.function(space.ufl_element())
        size = self.random(data.ufl_shape or (1,), self.dtype is np.complex128 and self.is_wave)
        size *= self.rng.integers(2)
        data.interpolate(lambda x: np.outer(size, 1 + x[self.dim - 1]))
        facets = mesh.locate_entities_boundary(self.mesh, self.dim - 1, where)
        self.mesh.topology.create_connectivity(self.dim - 1, self.dim)
        dofs = fem.locate_dofs_topological((space, data.function_space), self.dim - 1, facets)
        self.bcs.append(fem.dirichletbc(data, dofs, space))

    is_wave = False

    def wave(self, *arguments, **options):
        self.is_wave = True
        self.begin(*arguments, np.complex128, **options)
        return self.constant(self.rng.uniform(1, 5))


def matched_layer(s):
    """A stretched axis, and the functions of complex numbers."""
    k, (u, v) = s.wave("triangle", 2, 4), s.unknown("P", 1)
    stretch = 1 + 1j * s.constant(3) * ufl.max_value(s.x[0] - 0.5, 0) ** 2 / k
    flux = ufl.as_vector([u.dx(0) / stretch, u.dx(1) * stretch])
    source = ufl.exp(1j * k * s.x[1]) * ufl.sqrt(s.constant(s.random((), True)))
    s.limited = abs(u) ** 2
    F = inner(flux, grad(v)) - inner(k**2 * stretch * s.permittivity() * u + source, v)
    return F * s.dx(degree=3) - inner(1j * k * u, v) * s.ds, u


def layers(s):
    """The control divides a derivative, and has two values."""
    k, (u, v) = s.wave("interval", 5, 9), s.unknown("P", 2)
    s.values, s.readings = s.values[[0, -1]], u
    s.hold(u, lambda x: x[0] == 0)
    F = inner(grad(u) / s.permittivity(), grad(v)) - inner(k**2 * u + s.load((), True), v)
    return F * s.dx - inner(1j * k * u, v) * s.ds, u


def _maxwell(s, k, degree):
    (u, v), n = s.unknown("N1curl", degree), ufl.FacetNormal(s.mesh)
    source = s.load((s.dim,), True)
    F = (inner(curl(u), curl(v)) - inner(k**2 * s.permittivity() * u + source, v)) * s.dx
    return F - inner(1j * k * (u - ufl.dot(u, n) * n), v) * s.ds, u


def maxwell(s):
    F, u = _maxwell(s, s.wave("triangle", 2, 3), 1)
    s.hold(u, lambda x: x[0] == 0)
    s.readings = u
    return F, u


def grating(s):
    F, u = _maxwell(s, s.wave("triangle", 1, 2, axes=(0,)), 2)
    s.hold(u, lambda x: x[1] == 0)
    return F, u


def eddy_currents(s):
    """Two degrees of freedom on each face, which a rotation mixes."""
    s.begin("tetrahedron", 1, (2, 1, 1))
    (u, v), source = s.unknown("N1curl", 2), s.load((3,))
    s.hold(u, lambda x: x[0] == 0)
    s.work = inner(u, source) * s.dx
    return (inner(curl(u), curl(v)) + inner(s.material() * u - source, v)) * s.dx, u


def crystal(s):
    s.begin("hexahedron", (2, 1, 1), 2, axes=(0, 2))
    u, v = s.unknown("N1curl", 1)
    s.limited = inner(u, u)
    return (s.material() * inner(curl(u), curl(v)) + inner(u - s.load((3,)), v)) * s.dx, u


def _darcy(s, u, p, v, q):
    drop = inner(s.load() * ufl.FacetNormal(s.mesh), v) * s.ds
    return (inner(s.material() * u, v) - inner(p, div(v))) * s.dx + drop, inner(
        s.load() - div(u), q
    ) * s.dx


def darcy(s):
    s.begin("triangle", 2, 3)
    parts = (basix.ufl.element(*each) for each in (("RT", "triangle", 1), ("DG", "triangle", 0)))
    state, test = s.unknown(basix.ufl.mixed_element([*parts]))
    s.hold(state, lambda x: x[0] == 0, 0)
    s.limited = s.share * state[0] * ufl.conj(state[0]) + state[2]
    return sum(_darcy(s, *ufl.split(state), *ufl.split(test))), state


def darcy_in_a_channel(s):
    s.begin("triangle", (1, 2), 2, axes=(0,))
    (u, v), (p, q) = s.unknown("BDM", 2), s.unknown("DG", 1)
    return list(_darcy(s, u, p, v, q)), [u, p]


def grounded(s):
    s.begin("quadrilateral", 2, 4)
    (u, v), (c, d) = s.unknown("P", 1), s.unknown("Real")
    F = s.material() * inner(grad(u), grad(v)) * s.dx + inner(c - s.load(), v) * s.ds
    s.readings = u
    return [F, inner(u, d) * s.ds], [u, c]


def material_cell(s):
    """The mean displacement is zero, and the design has a smallest feature."""
    s.begin("quadrilateral", 2, (3, 2), axes=(0, 1))
    (u, v), (c, d) = s.unknown("P", 1, shape=(2,)), s.unknown("Real", shape=(2,))
    strain, material = sym(s.constant(s.random((2, 2))) + grad(u)), s.material()
    s.values, s.feature = s.values[[0, -1]], s.rng.choice([0, 0.7, 1.05])
    s.work = -material * inner(strain, strain) * s.dx
    return [(material * inner(strain, grad(v)) + inner(c, v)) * s.dx, inner(u, d) * s.dx], [u, c]


def in_a_part(s):
    """The control and the source each have a submesh."""
    s.begin("triangle", 3, 4)
    s.control_on(s.submesh(2, lambda x: x[0] < 0.7))
    source = s.function(("P", 1), s.submesh(2, lambda x: x[1] > 0.1))
    slopes = 5 * s.random((2,))
    source.interpolate(lambda x: slopes @ x[:2])
    u, v = s.unknown("P", 1)
    s.hold(u, lambda x: x[0] == 1)
    s.limited = s.w * u
    F = (3 + s.w) * inner(grad(u), grad(v)) + inner(s.constant(s.random()) * s.w - source, v)
    return F * s.dx, u


def on_the_boundary(s):
    """A cell in a corner has two of the control's."""
    s.begin("quadrilateral", 2, 3)
    s.control_on(s.submesh(1, lambda x: (x[0] == 0) | (x[1] == 0)))
    (u, v), source = s.unknown("P", 2), s.load()
    s.work = inner(u, source) * s.dx
    return (inner(grad(u), grad(v)) - inner(source, v)) * s.dx + inner(
        (1 + 4 * s.w**2) * u, v
    ) * s.ds, u


def impedance(s):
    """A periodic surface."""
    k = s.wave("triangle", (3, 2), (5, 2), axes=(0,))
    s.control_on(s.submesh(1, lambda x: x[1] == 0))
    u, v = s.unknown("P", 1)
    F = (inner(grad(u), grad(v)) - inner(k**2 * u + s.load((), True), v)) * s.dx
    return F - inner((1j * k + s.constant(s.random((), True)) * s.w) * u - s.w, v) * s.ds, u


KINDS = [
    *(matched_layer, layers, maxwell, grating, eddy_currents, crystal, darcy, darcy_in_a_channel),
    *(grounded, material_cell, in_a_part, on_the_boundary, impedance),
]


def _stage(seed, comm):
    """With the problem's arguments, and any misfit at points by DOLFINx's evaluation."""
    s = Stage(seed, comm)
    rng, (F, u) = s.rng, (kind := KINDS[seed % len(KINDS)])(s)
    first, domain = listed(u)[0], s.w.function_space.mesh
    miss = first - 0.2 * s.load(first.ufl_shape, s.is_wave)
    terms = [inner(miss, miss) * s.dx, *filter(None, [s.work])]
    if s.is_wave:
        terms += [ufl.imag(inner(first, s.load(first.ufl_shape, True))) * s.ds]
    weights = np.eye(len(terms))[rng.integers(len(terms))] * rng.choice([1, 1, 1, -1])
    J = sum(s.constant(weight) * term for weight, term in zip(weights, terms, strict=True))
    is_discrete = kind in (layers, material_cell, on_the_boundary) or rng.random() < 0.8
    s.values = s.values[[0, -1]] if kind is on_the_boundary else s.values
    conditions = {"levels": s.values} if is_discrete else {"bounds": tuple(s.values[[0, -1]])}
    count = domain.topology.index_map(domain.topology.dim).size_global
    most = (6, 3)[len(s.values) - 2] if is_discrete else 2
    s.amount, s.most = s.share * ufl.dx(domain), rng.choice([2, 2, rng.uniform(0.2, 0.8)])
    s.cap = rng.choice([1e3, 10 ** rng.uniform(-1.5, 0.5)])
    limits = [mcc.Constraint(s.amount, upper=s.most)]
    limits += [mcc.Constraint(s.limited, upper=s.cap)] if s.limited is not None else []
    readings, s.misfit = None, lambda: 0.0
    if s.readings is not None:
        points = rng.random((3, s.dim))
        values, weight = s.random((3, *first.ufl_shape), s.is_wave), rng.choice([0, 0.3])
        readings = mcc.Readings(first, points, values, weights=weight)
        s.misfit = lambda: (
            weight / 2 * np.sum(abs(evaluated(first, points).ravel() - values.ravel()) ** 2)
        )
    arguments = {
        "F": F,
        "J": J,
        "u": u,
        "w": s.w,
        "bcs": s.bcs,
        "constraints": limits,
        **conditions,
    }
    arguments |= {
        "alpha": rng.choice([0, 10 ** rng.uniform(-4, -1)]),
        "partition": mcc.Partition.automatic(domain, min(count, most)),
        "min_feature": s.feature,
        "periodic": np.eye(s.dim)[list(s.axes)] if s.axes else None,
        "entity_maps": s.maps,
        "jit_options": QUICK_JIT,
    }
    return s, arguments, readings


def stated(seed, comm):
    _, arguments, readings = _stage(seed, comm)
    return mcc.ControlProblem(**arguments | {"J": arguments["J"] + (readings or 0)})


def space_case(seed):
    s, given, readings = _stage(seed, MPI.COMM_SELF)
    forms = (given[name] for name in ("F", "J", "u", "w", "bcs", "alpha"))
    plain = (PeriodicPlain if s.axes else Plain)(*forms, s.misfit, entity_maps=s.maps)
    plain.axes, plain.singular = s.axes, 1e-8
    amount, domain = fem.form(s.amount, **plain.options), s.w.function_space.mesh
    if s.limited is not None:
        middle = s.w.function_space.element.interpolation_points
        limited = fem.Expression(s.limited, middle, **plain.options)

    def admissible():
        cells = np.arange(len(s.w.x.array), dtype=np.int32)
        return (
            fem.assemble_scalar(amount).real <= s.most
            and (s.limited is None or limited.eval(domain, cells).real.max() <= s.cap)
            and (s.feature is None or keeps_the_rule(s.w, s.feature))
        )

    is_discrete, partition = "levels" in given, given["partition"]
    values = s.values if is_discrete else np.linspace(*s.values[[0, -1]], 5)
    enumerated = plain.enumerate(labels_of(partition), [values] * partition.num_parts, admissible)
    size = max(
        (np.abs(state).max() for _, state in enumerated), default=np.abs(flat(given["u"])).max()
    )
    return Case(given, plain, enumerated, 1e-11 * (1 + size) ** 2, is_discrete, 1.0, readings)

"""Seeded problems for the bound on the equation itself, each with a design on a much finer mesh.

The design is optimised and analysed by plain DOLFINx and SciPy. It pays a price for what is to be
limited, and the limits are then set to what it uses. So it is admissible, and nearly optimal.
"""

from dataclasses import dataclass, field
from unittest.mock import patch

from mpi4py import MPI

import numpy as np
import scipy.sparse as sp
import ufl
from dolfinx import fem, mesh
from scipy.interpolate import RegularGridInterpolator
from scipy.optimize import minimize
from scipy.sparse.linalg import splu
from ufl import dot, dx, grad, inner

import dolfinx_mcc as mcc
from dolfinx_mcc.continuum import course
from tests.plain import QUICK_JIT

CELLS = "interval", "triangle", "quadrilateral", "tetrahedron", "hexahedron"
DIMENSIONS = dict(zip(CELLS, (1, 2, 2, 3, 3), strict=True))
SUPPORTS = "clamped", "rollers", "facing rollers", "floating", "moved", "periodic"


class Box:
    """So many unit cells, each cut into finer ones. Places are those before `deform`."""

    def __init__(self, cell, counts, fine=1, *, hole=False, comm=MPI.COMM_SELF):
        self.counts, self.dim, cuts = np.array(counts), len(counts), [fine * n for n in counts]
        if self.dim == 1:
            self.mesh = mesh.create_interval(comm, cuts[0], [0, counts[0]])
        else:
            make = mesh.create_rectangle if self.dim == 2 else mesh.create_box
            self.mesh = make(
                comm, [0.0 * self.counts, 1.0 * self.counts], cuts, mesh.CellType[cell]
            )
        if hole:
            middles = self._middles()
            kept = np.flatnonzero(np.any(np.abs(middles[:2] - 1.5) > 0.5, axis=0)).astype(np.int32)
            self.mesh = mesh.create_submesh(self.mesh, self.dim, kept)[0]
        self.mesh.topology.create_connectivity(self.dim - 1, self.dim)
        self.x, self.n = ufl.SpatialCoordinate(self.mesh), ufl.FacetNormal(self.mesh)
        self.w = fem.Function(fem.functionspace(self.mesh, ("DG", 0)))
        self._homes = tuple(self._middles()[: self.dim].astype(int))
        facets = mesh.exterior_facet_indices(self.mesh.topology)
        at = mesh.compute_midpoints(self.mesh, self.dim - 1, facets).T[: self.dim]
        # The sides 2k and 2k + 1 face each other, and the hole has the number 6.
        sides = np.full(len(facets), 6, dtype=np.int32)
        for side in range(2 * self.dim):
            sides[np.isclose(at[side // 2], side % 2 * counts[side // 2])] = side
        self.tags = mesh.meshtags(self.mesh, self.dim - 1, facets, sides)
        self.ds = ufl.Measure("ds", self.mesh, subdomain_data=self.tags)

    def _middles(self):
        cells = self.mesh.topology.index_map(self.dim)
        every = np.arange(cells.size_local + cells.num_ghosts, dtype=np.int32)
        return mesh.compute_midpoints(self.mesh, self.dim, every).T

    def deform(self, matrix, wobble=0.0):
        """Move the inner corners of the unit cells by some amounts, and then map the whole."""
        points, axes = self.mesh.geometry.x[:, : self.dim], [np.arange(n + 1) for n in self.counts]
        moves = np.zeros((*(self.counts + 1), self.dim))
        moves[(slice(1, -1),) * self.dim] = wobble
        points[:] = (
            points
            + RegularGridInterpolator(axes, moves, bounds_error=False, fill_value=None)(points)
        ) @ matrix.T

    def cellwise(self, values):
        """A Function with one value for each unit cell."""
        function = fem.Function(self.w.function_space)
        function.x.array[:] = np.broadcast_to(values, self.counts)[self._homes]
        return function

    def constant(self, value):
        return fem.Constant(self.mesh, np.array(value, dtype=float))

    def hold(self, space, side, component=None, value=0.0):
        own = space if component is None else space.sub(component)
        dofs = fem.locate_dofs_topological(own, self.dim - 1, self.tags.find(side))
        return fem.dirichletbc(np.full(own.value_shape, float(value)), dofs, own)

    def pin(self, space, component=None):
        own = space if component is None else space.sub(component)
        origin = mesh.locate_entities(self.mesh, 0, lambda x: np.abs(x).max(axis=0) < 1e-9)
        self.mesh.topology.create_connectivity(0, self.dim)
        return fem.dirichletbc(
            np.zeros(own.value_shape), fem.locate_dofs_topological(own, 0, origin), own
        )


@dataclass
class Forms:
    """A problem on one mesh. `J` is the worst case, and the first of `priced` is a volume."""

    box: Box
    F: list
    cases: list
    u: list
    bcs: list
    bounds: tuple
    priced: list
    periodic: list = field(default_factory=list)
    stresses: list = field(default_factory=list)


class Case:
    """What a seed has drawn. `forms` draws the numbers anew each time, and so the same ones."""

    def __init__(self, seed, **choices):
        self.seed, rng = seed, np.random.default_rng([39, seed])

        def pick(*options):
            return options[rng.integers(len(options))]

        self.physics = ("scalar", "elastic", "scalar", "elastic", "conduction")[seed % 5]
        is_elastic = self.physics == "elastic"
        self.cell = pick(*CELLS[is_elastic:], *CELLS[1:3] * 2)
        self.control = pick("continuous", "levels", "levels", "fixed")
        self.support, self.hole = (
            pick(*SUPPORTS, "rollers", "floating"),
            pick(None, None, "free", ("loaded", "pressed")[seed % 2]),
        )
        self.place = pick("product", "product", "source", "diffusion")
        self.aim = pick("tracking", "tracking", "in part", "on a side", "linear")
        self.cost = pick(None, "linear", "square", "abs")
        self.variation, self.limit = (
            pick(None, None, "alpha", "budget"),
            pick(None, "volume", "state"),
        )
        self.loads, self.force = (
            pick("one", "one", "sum", "worst"),
            pick(None, None, "body", "weight"),
        )
        self.is_smooth, self.is_bent, self.has_solid = rng.random(3) < (0.25, 0.15, 0.4)
        vars(self).update(choices)
        self.dim = DIMENSIONS[self.cell]
        self.counts = ((6,), (4, 3), (2, 2, 2))[self.dim - 1]
        self.hole = self.hole if self.dim == 2 else None
        if self.support == "periodic":
            self.variation, self.hole = None, self.hole and "free"
        if self.dim == 3 and self.support == "floating":
            self.support = "rollers"

    def __repr__(self):
        return repr(vars(self))

    def forms(self, fine, degree, comm=MPI.COMM_SELF):
        rng = np.random.default_rng([40, self.seed])
        box = Box(self.cell, self.counts, fine, hole=bool(self.hole), comm=comm)
        lengths = rng.uniform(0.7, 1.4, self.dim) / box.counts
        inside = rng.uniform(-0.2, 0.2, (*(box.counts - 1), self.dim))
        box.deform(np.diag(lengths), inside * (self.is_bent and self.cell in CELLS[::2]))
        forms = (self._scalar if self.physics == "scalar" else self._energy)(box, degree, rng)
        lower, upper = (np.full(self.counts, float(bound)) for bound in forms.bounds)
        is_set = rng.random(self.counts) < (1 if self.control == "fixed" else 0.2 * self.has_solid)
        lower[is_set] = upper[is_set] = np.where(rng.random(self.counts) < 0.6, upper, lower)[
            is_set
        ]
        self.levels = np.linspace(*forms.bounds, 2 + self.seed % 3 // 2)
        forms.bounds = box.cellwise(lower), box.cellwise(upper)
        if self.support == "periodic":
            shifts = np.diag(lengths * box.counts)
            forms.periodic = list(shifts[1:] if self.physics == "scalar" else shifts)
        return forms

    def _scalar(self, box, degree, rng):
        space, c, x, w = fem.functionspace(box.mesh, ("P", degree)), box.constant, box.x, box.w
        u, v = fem.Function(space), ufl.TestFunction(space)
        wave = (
            ufl.sin(3 * x[0] + x[self.dim - 1]) if self.is_smooth else x[0] * (1 - x[self.dim - 1])
        )
        is_signed, sign = rng.random() < 0.5, rng.choice([-1, 1])
        diffusion = box.cellwise(rng.uniform(0.5, 1, self.counts) ** (rng.random() < 0.4))
        velocity = c(rng.normal(size=self.dim) * (rng.random() < 0.6)) * (1 + wave / 2)
        source = c(sign * rng.uniform(2, 4) * (1 if is_signed else rng.random() - 0.5)) + wave
        term = {
            "product": w * u * v,
            "source": -c(sign) * w * v,
            "diffusion": w * inner(grad(u), grad(v)) / 4,
        }
        F = (diffusion * inner(grad(u), grad(v)) + (dot(velocity, grad(u)) - source) * v) * dx
        F += term[self.place] * dx
        side = 6 if self.hole == "loaded" else 1
        F += (
            (c(rng.choice([0, 2])) * u - c(sign * rng.uniform(is_signed - 1, 1))) * v * box.ds(side)
        )
        bcs = [
            box.hold(space, 0, value=sign * rng.uniform(is_signed - 1, 1) * (rng.random() < 0.5))
        ]
        if self.dim > 1 and self.support == "clamped":
            bcs.append(box.hold(space, 3, value=bcs[0].g.value))
        miss = u - c(sign * rng.uniform(0, 1.5)) - c(rng.normal()) * wave
        part = box.cellwise(rng.random(self.counts) < 0.5)
        J = {
            "tracking": miss**2 * dx,
            "in part": part * miss**2 * dx,
            "on a side": miss**2 * box.ds(1),
            "linear": wave * u * dx,
        }[self.aim]
        cost = {"linear": w * wave, "square": (w - 0.3) ** 2, "abs": abs(w - 0.5)}.get(self.cost)
        J += c(rng.uniform(0.002, 0.05)) * cost * dx if self.cost else 0
        priced = {"volume": [(1 + x[0]) * w * dx], "state": [w * dx, u * box.ds(1)]}.get(
            self.limit, []
        )
        return Forms(box, [F], [J], [u], bcs, (0.0 if is_signed else -0.5, 3.0), priced)

    def _energy(self, box, degree, rng):
        dim, c, w, is_elastic = self.dim, box.constant, box.w, self.physics == "elastic"
        shape = (dim,) * is_elastic
        space = fem.functionspace(box.mesh, ("P", degree, shape))
        void = 0.2 if self.control == "fixed" else rng.choice([0.1, 1e-2, 1e-3])
        stiffness, v = c(void) + c(1 - void) * w, ufl.TestFunction(space)
        lame, fibre = c(rng.uniform(0, 2)), c(rng.normal(size=dim) * (rng.random() < 0.3))

        def flux(gradient):
            if not is_elastic:
                return stiffness * (gradient + dot(fibre, gradient) * fibre)
            strain, along = ufl.sym(gradient), ufl.outer(fibre, fibre)
            return stiffness * (
                strain + lame * ufl.tr(strain) * ufl.Identity(dim) + inner(along, strain) * along
            )

        forms = Forms(box, [], [], [], self._supports(box, space), (0.0, 1.0), [w * dx])
        for _ in range(1 if self.loads == "one" or self.support == "moved" else 2):
            forms.u.append(u := fem.Function(space))
            mean = c(rng.normal(size=(*shape, dim)) * (self.support == "periodic"))
            forms.stresses.append(flux(mean + grad(u)))
            if self.support in ("moved", "periodic"):
                forms.F.append(inner(flux(mean + grad(u)), grad(v)) * dx)
                other = mean if self.support == "periodic" else grad(u)
                forms.cases.append(-inner(flux(mean + grad(u)), other) * dx)
            else:
                load = self._load(box, v, rng)
                forms.F.append(inner(flux(grad(u)), grad(v)) * dx - load)
                forms.cases.append(ufl.action(load, u))
        if self.limit == "state" and forms.cases[1:]:
            forms.priced.append(forms.cases.pop())
        forms.cases = forms.cases if self.loads == "worst" else [sum(forms.cases)]
        return forms

    def _supports(self, box, space):
        if self.support == "periodic":
            return [box.pin(space)]
        if self.support == "moved":
            return [box.hold(space, 0), box.hold(space, 1, value=1.0)]
        if self.physics != "elastic" or self.support == "clamped":
            return [box.pin(space) if self.support == "floating" else box.hold(space, 0)]
        if self.support == "floating":
            return [box.hold(space, 0, 0), box.pin(space, 1)]
        facing = [box.hold(space, 1, 0)] * (self.support == "facing rollers")
        return [*(box.hold(space, 2 * k, k) for k in range(self.dim)), *facing]

    def _load(self, box, v, rng):
        """A floating body gets forces that balance: the tractions of one constant stress."""
        c, shape, top = box.constant, v.ufl_shape, 2 * self.dim - 1
        if self.support == "floating":
            stress = rng.normal(size=(*shape, self.dim))
            stress = np.diag(np.diag(stress)) if shape else stress
            return inner(dot(c(stress), box.n), v) * box.ds(tuple(range(bool(shape), 7)))
        along = ufl.cos(2 * box.x[0]) if self.is_smooth else 1 + c(rng.normal()) * box.x[0]
        load = along * inner(c(rng.normal(size=shape)), v) * box.ds(top)
        if self.support != "facing rollers":
            load += inner(c(rng.normal(size=shape)), v) * box.ds(1)
        if self.hole in ("loaded", "pressed"):  # A pressure balances.
            force = c(rng.normal(size=shape) * (self.hole == "loaded"))
            load += inner(force + (c(rng.normal()) * box.n if shape else 1), v) * box.ds(6)
        if self.force:
            load += (
                inner(c(rng.normal(size=shape)), v) * (box.w if self.force == "weight" else 1) * dx
            )
        return load


class Analysis:
    """The states, the functionals and their gradients on one mesh."""

    def __init__(self, forms):
        self.forms, self._compiled, space = forms, {}, forms.u[0].function_space
        size, width = len(forms.u[0].x.array), space.dofmap.bs
        self._lifting, is_free = np.zeros(size), np.ones(size, dtype=bool)
        for bc in forms.bcs:
            bc.set(self._lifting)
            is_free[bc.dof_indices()[0]] = False
        points = space.tabulate_dof_coordinates()[:, : forms.box.dim].copy()
        for shift in forms.periodic:
            points[np.isclose(points @ shift, shift @ shift)] -= shift
        nodes = np.unique(points.round(9) + 0.0, axis=0, return_inverse=True)[1]
        numbers = (nodes[:, None] * width + np.arange(width)).ravel()
        spread = sp.csc_array((np.ones(size), (np.arange(size), numbers)))
        self._adjoint = fem.Function(space)
        self._tested = [ufl.action(F, self._adjoint) for F in forms.F]
        self._basis = spread[:, ~is_free @ spread == 0]

    def _form(self, form, by=None):
        if (key := (id(form), id(by))) not in self._compiled:
            own = form if by is None else ufl.derivative(form, by)
            self._compiled[key] = fem.form(own, jit_options=QUICK_JIT), form
        return self._compiled[key][0]

    def solve(self, control):
        forms, basis = self.forms, self._basis
        forms.box.w.x.array[:] = control
        matrix = fem.assemble_matrix(self._form(forms.F[0], forms.u[0])).to_scipy()
        self._factors = splu(sp.csc_array(basis.T @ matrix @ basis))
        for F, u in zip(forms.F, forms.u, strict=True):
            u.x.array[:] = self._lifting
            u.x.array[:] -= basis @ self._factors.solve(
                basis.T @ fem.assemble_vector(self._form(F)).array
            )

    def value(self, form):
        return fem.assemble_scalar(self._form(form))

    def gradient(self, form):
        forms, w = self.forms, self.forms.box.w
        found = 0 * w.x.array
        if w in form.coefficients():
            found += fem.assemble_vector(self._form(form, w)).array
        for tested, u in zip(self._tested, forms.u, strict=True):
            if u in form.coefficients():
                slope = self._basis.T @ fem.assemble_vector(self._form(form, u)).array
                self._adjoint.x.array[:] = self._basis @ self._factors.solve(slope, "T")
                found -= fem.assemble_vector(self._form(tested, w)).array
        return found


def variation_of(w, smoothing=0.0):
    return ufl.sqrt(ufl.jump(w) ** 2 + smoothing) * ufl.dS


def design_of(case, fine):
    """A local optimum with prices for the limits, and the price of the total variation."""
    rng, analysis = (
        np.random.default_rng([41, case.seed]),
        Analysis(forms := case.forms(fine, 1 + (case.dim < 3))),
    )
    (lower, upper), jumps = (
        (bound.x.array for bound in forms.bounds),
        variation_of(forms.box.w, 1e-3),
    )
    analysis.solve(middle := (lower + upper) / 2)
    size = sum(abs(analysis.value(each)) for each in forms.cases)
    prices = [
        size * rng.uniform(0.2, 1) / max(abs(analysis.value(each)), 0.1) for each in forms.priced
    ]
    alpha = size * rng.uniform(0.003, 0.03) * bool(case.variation)
    power = 3 if case.physics != "scalar" and case.control == "levels" else 1

    def merit(control):
        analysis.solve(control**power)
        terms = [
            *((1.0, each) for each in forms.cases),
            *zip(prices[1:], forms.priced[1:], strict=True),
        ]
        value = sum(price * analysis.value(each) for price, each in terms)
        slope = (
            sum(price * analysis.gradient(each) for price, each in terms)
            * power
            * control ** (power - 1)
        )
        forms.box.w.x.array[:] = control
        for price, each in [
            *zip(prices[:1], forms.priced[:1], strict=True),
            *[(alpha, jumps)] * bool(alpha),
        ]:
            value, slope = (
                value + price * analysis.value(each),
                slope + price * analysis.gradient(each),
            )
        return value / size, slope / size

    control = lower
    if case.control != "fixed":
        options = {"jac": True, "bounds": np.transpose([lower, upper]), "options": {"maxfun": 40}}
        control = minimize(merit, middle, **options).x
    if case.control == "levels":
        control = case.levels[np.abs(control[:, None] - case.levels).argmin(axis=1)]
    return control, alpha


def stated(case, comm=MPI.COMM_SELF):
    """The problem on the coarse mesh, the objective of an admissible design, and its error."""
    fine, values = (16, 5, 3)[case.dim - 1], []
    control, alpha = design_of(case, fine)
    for degree in (2, 4) if case.dim < 3 else (1, 2) if case.physics == "elastic" else (2, 3):
        analysis = Analysis(forms := case.forms(fine, degree))
        analysis.solve(control)
        worst = max(map(analysis.value, forms.cases))
        values.append(
            [worst, analysis.value(variation_of(forms.box.w)), *map(analysis.value, forms.priced)]
        )
    (value, variation, *uses), (error, _, *errors) = values[1], np.abs(np.subtract(*values))
    forms, options = case.forms(1, 1, comm), {}
    if case.variation:
        options = {"alpha": alpha} if case.variation == "alpha" else {"tv_budget": variation + 1e-3}
        value += options.get("alpha", 0) * variation
    if case.control != "continuous":
        options["levels"] = case.levels
    limits = zip(forms.priced, uses, errors, strict=True)
    problem = mcc.ControlProblem(
        forms.F,
        mcc.Maximum(forms.cases) if forms.cases[1:] else forms.cases[0],
        forms.u,
        forms.box.w,
        bcs=forms.bcs,
        bounds=forms.bounds,
        constraints=[mcc.Constraint(form, upper=use + own + 1e-6) for form, use, own in limits],
        periodic=forms.periodic or None,
        jit_options=QUICK_JIT,
        **options,
    )
    return problem, value, error + 1e-9 * abs(value)


def with_spoiled_multipliers(problem, seed, **options):
    """A solution, and the bounds of its multipliers with errors of all sizes."""
    rng, spoiled, prove = np.random.default_rng(seed), [], course.prove

    def spoiling(lagrangian, spaces, vector, loss, clock):
        parts = list(spaces.parts.values())
        for size in (1e-6, 1e-3, 0.03, 1.0) if spaces.level <= 2 else ():
            own = vector.copy()
            for part in parts if rng.random() < 0.3 else [parts[rng.integers(len(parts))]]:
                values = own[part.start : part.start + part.size]
                noise = rng.normal(size=part.size) * (np.abs(values).max() or 1.0)
                values += size * (noise if rng.random() < 0.5 else 3 * rng.normal() * values)
            spoiled.append(prove(lagrangian, spaces, own, 100 * loss, clock).bound)
        return prove(lagrangian, spaces, vector, loss, clock)

    with patch.object(course, "prove", spoiling):
        return mcc.ContinuumRelaxation(problem).solve(**options), np.array(spoiled)


def check_continuum(seed, **choices):
    """Assert that the bound is finite and holds. Return the solution and its gap to the design."""
    problem, value, error = stated(case := Case(seed, **choices))
    with patch.object(course, "_MOST_LEVEL", 3 if case.dim == 3 else 4):
        solution, spoiled = with_spoiled_multipliers(problem, seed, tolerance=2e-3)
    assert -np.inf < solution.lower_bound <= value + error, (case, solution, value, error)
    assert -np.inf < spoiled.max() <= value + error, (case, spoiled, value, error)
    return solution, (value - solution.lower_bound) / abs(value)

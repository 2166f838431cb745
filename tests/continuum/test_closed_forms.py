"""The bound never exceeds an exact optimum, and comes close to it."""

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem
from ufl import div, dot, dx, grad, inner

import dolfinx_mcc as mcc
from benchmarks.standard.mechanics import plane_stress
from tests import meshes
from tests.continuum_cases import CELLS, DIMENSIONS, Box
from tests.plain import QUICK_JIT

BULK, SHEAR = 1 / 1.4, 1 / 2.6


def unit_box(cell, count, shape=(), degree=1, **options):
    box = Box(cell, (count,) * DIMENSIONS[cell], **options)
    box.deform(np.eye(box.dim) / count)
    space = fem.functionspace(box.mesh, ("P", degree, shape))
    return box, fem.Function(space), ufl.TestFunction(space)


def assert_sharp(exact, *forms, within=2e-3, tolerance=5e-4, **options):
    problem = mcc.ControlProblem(*forms, jit_options=QUICK_JIT, **options)
    found = mcc.ContinuumRelaxation(problem).solve(tolerance=tolerance)
    assert exact - within * abs(exact) < found.lower_bound <= exact, found
    return found


@pytest.mark.parametrize(
    "cell", [*CELLS[:3], *(pytest.param(c, marks=pytest.mark.slow) for c in CELLS[3:])]
)
def test_a_fixed_control_gives_the_objective_of_the_exact_state(cell):
    box, u, v = unit_box(cell, 2)
    x, w, velocity = box.x, box.w, ufl.as_vector([1.0, -2.0, 0.5][: box.dim])
    exact = 1 + x[0] ** 2 * (1 + x[box.dim - 1] * (box.dim > 1))
    source = -div(grad(exact)) + dot(velocity, grad(exact)) + 2 * exact
    F = (inner(grad(u), grad(v)) + (dot(velocity, grad(u)) + u * w - source) * v) * dx
    F += (3 * (u - exact) - dot(grad(exact), box.n)) * v * box.ds
    value = 28 / 15 if box.dim == 1 else 37 / 15
    bcs = [box.hold(u.function_space, 0, value=1.0)]
    found = assert_sharp(value, F, u * u * dx, u, w, bcs=bcs, bounds=(2, 2), tolerance=2e-3)
    assert found.is_rigorous and found.data_error == 0


@pytest.mark.parametrize("degree", [1, 2])
def test_a_source_with_a_quadratic_cost(degree):
    box, u, v = unit_box("triangle", 4, degree=degree)
    target, cost = ufl.sin(np.pi * box.x[0]) * ufl.sin(np.pi * box.x[1]), 1e-3
    F, J = inner(grad(u), grad(v)) * dx - box.w * v * dx, ((u - target) ** 2 + cost * box.w**2) * dx
    bcs, ratio = [box.hold(u.function_space, side) for side in range(4)], cost * 4 * np.pi**4
    found = assert_sharp(ratio / (1 + ratio) / 4, F, J, u, box.w, bcs=bcs, bounds=(-50, 50))
    assert not found.is_rigorous and 0 < found.data_error < 1e-5
    assert found.control.x.array.max() == pytest.approx(16 / (1 + ratio), rel=0.05)


@pytest.mark.parametrize("cell", CELLS[:3])
@pytest.mark.parametrize("is_budget", [False, True])
def test_a_price_or_a_budget_for_the_jumps(cell, is_budget):
    """The best shape ends at `x = 0.4`, which is inside a cell."""
    box, u, v = unit_box(cell, 4)
    F, J = (inner(grad(u), grad(v)) + u * v - box.w * v) * dx, (box.x[0] - 0.4) * box.w * dx
    exact, options = (-0.04, {"tv_budget": 0.5}) if is_budget else (-0.05, {"alpha": 0.03})
    assert_sharp(exact, F, J, u, box.w, bounds=(0, 1), within=0.02, **options)


def test_a_rod_is_as_thick_as_its_flux():
    box, u, v = unit_box("interval", 8)
    F, bcs = (box.w * inner(grad(u), grad(v)) - v) * dx, [box.hold(u.function_space, 0)]
    half = [mcc.Constraint(box.w * dx, upper=0.25)]
    found = assert_sharp(1.0, F, u * dx, u, box.w, bcs=bcs, bounds=(1e-9, 1), constraints=half)
    assert np.sort(found.control.x.array) == pytest.approx(np.arange(0.5, 8) / 16, abs=0.01)
    stiff = [mcc.Constraint(u * dx, upper=1.0)]
    assert_sharp(0.25, F, box.w * dx, u, box.w, bcs=bcs, bounds=(1e-9, 1), constraints=stiff)


def test_the_least_conductance_is_that_of_layers_in_series():
    box, u, v = unit_box("quadrilateral", 2)
    F, J = ((1 + 9 * box.w) * inner(grad(u), grad(each)) * dx for each in (v, u))
    bcs = [box.hold(u.function_space, side, value=side) for side in (0, 1)]
    options = {"levels": [0, 1], "constraints": [mcc.Constraint(box.w * dx, lower=0.6)]}
    assert_sharp(1 / (0.4 + 0.06), F, J, u, box.w, bcs=bcs, within=5e-3, **options)


@pytest.mark.parametrize("cell", CELLS[1:3])
@pytest.mark.parametrize("stresses", [(1.0, 0.5), (1.0, -0.7), (1.0, 0.0)])
@pytest.mark.parametrize("units", [1.0, pytest.param(7e10, marks=pytest.mark.slow)])
def test_a_plate_under_a_constant_stress_is_as_stiff_as_a_laminate(cell, stresses, units):
    """The formula is Allaire and Kohn's."""
    box, u, v = unit_box(cell, 2, (2,))
    (a, b), space = stresses, u.function_space
    load = inner(dot(box.constant(np.diag(stresses)), box.n), v) * box.ds((1, 3))
    F = (
        box.constant(units) * (1e-9 + box.w) * inner(plane_stress(ufl.sym(grad(u))), grad(v)) * dx
        - load
    )
    forms, solid = (F, ufl.action(load, u), u, box.w), (a * a + b * b - 0.6 * a * b) / units
    options = {"bcs": [box.hold(space, 0, 0), box.hold(space, 2, 1)]}
    options["constraints"] = [mcc.Constraint(box.w * dx, upper=0.4)]
    exact = solid + 1.5 * (abs(a) + abs(b)) ** 2 / units
    assert assert_sharp(exact, *forms, levels=[0, 1], **options).uses == ("determinant",)
    assert not assert_sharp(solid / 0.4, *forms, bounds=(0, 1), **options).uses


@pytest.mark.parametrize("aim", ["bulk", "shear"])
def test_a_periodic_cell_has_the_bound_of_hashin_and_shtrikman(aim):
    box, u, v = unit_box("quadrilateral", 2, (2,))
    mean = box.constant(np.eye(2) / 2 if aim == "bulk" else [[0, 0.5], [0.5, 0]])
    stress = (1e-9 + box.w) * plane_stress(mean + ufl.sym(grad(u)))
    own = BULK if aim == "bulk" else SHEAR
    exact = -(1 + 1e-7) / (1 / own + 1.5 * (1 / BULK + 1 / SHEAR))
    assert_sharp(
        exact,
        *(inner(stress, grad(v)) * dx, -inner(stress, mean) * dx, u, box.w),
        bcs=[box.pin(u.function_space)],
        levels=[0, 1],
        periodic=np.eye(2).tolist(),
        constraints=[mcc.Constraint(box.w * dx, upper=0.4)],
    )


@pytest.mark.parametrize("cell", [pytest.param(each, marks=pytest.mark.slow) for each in CELLS[3:]])
@pytest.mark.parametrize("loads", [1, 2])
def test_a_block_under_tension_by_multigrid(cell, loads, change):
    change(multigrid_from=(0, 0))
    box, u, v = unit_box(cell, 3, (3,))
    states, space = [u, u.copy()][:loads], u.function_space
    F = [
        box.w * inner(ufl.sym(grad(a)), grad(v)) * dx - v[k] * box.ds(2 * k + 1)
        for k, a in enumerate(states)
    ]
    J = sum(a[k] * box.ds(2 * k + 1) for k, a in enumerate(states))
    options = {"bcs": [box.hold(space, 2 * k, k) for k in range(3)], "bounds": (0.01, 1)}
    options["constraints"] = [mcc.Constraint(box.w * dx, upper=0.25)]
    assert_sharp(4.0 * loads, F, J, states, box.w, alpha=0.1 * (loads - 1), **options)


@pytest.mark.slow
@pytest.mark.parametrize("options", [{"order": 2}, {"quadrilaterals": True}])
def test_cells_that_are_not_affine(options):
    domain = meshes.ring(MPI.COMM_SELF, **options).mesh
    u, w = (fem.Function(fem.functionspace(domain, each)) for each in (("P", 1), ("DG", 0)))
    v, x, n = (
        ufl.TestFunction(u.function_space),
        ufl.SpatialCoordinate(domain),
        ufl.FacetNormal(domain),
    )
    exact = 2 + x[0] * x[1]
    F = (inner(grad(u), grad(v)) + (w * u - exact) * v) * dx - dot(grad(exact), n) * v * ufl.ds
    value = fem.assemble_scalar(fem.form(exact**2 * dx))
    assert not assert_sharp(value, F, u * u * dx, u, w, bounds=(1, 1)).is_rigorous


@pytest.mark.parametrize("edge", [0.5, 0.37])
def test_data_that_jumps_on_a_facet_or_inside_a_cell(edge):
    box, u, v = unit_box("interval", 32)
    conductivity = ufl.conditional(box.x[0] < box.constant(edge), 1.0, 3.0) * box.w
    F, J = conductivity * inner(grad(u), grad(v)) * dx - v * box.ds(1), u * box.ds(1)
    options = {"bcs": [box.hold(u.function_space, 0)], "bounds": (0.5, 1)}
    found = assert_sharp(
        edge + (1 - edge) / 3, F, J, u, box.w, within=0.1 - 0.099 * (edge == 0.5), **options
    )
    assert not found.is_rigorous and (found.data_error < 1e-9) == (edge == 0.5)

import warnings
from xml.etree import ElementTree as ET

from mpi4py import MPI

import basix.ufl
import gdstk
import numpy as np
import pytest
import pyvista
from dolfinx import fem
from imageruler.imageruler import minimum_length_scale
from matplotlib.path import Path as Polygon
from scipy.ndimage import gaussian_filter, label
from ufl import dx, grad, inner

import dolfinx_mcc as mcc
from benchmarks.parts import exported
from benchmarks.standard import flexures, mechanics, plates
from benchmarks.standard.mechanics import padded_beam
from benchmarks.structures import cantilever_3d
from dolfinx_mcc.api.problem import discretisation_of
from tests.meshes import ring
from tests.modal_cases import Vibration
from tests.plain import QUICK_JIT, unit_mesh, unknowns
from tests.simple import Simple

DIMS = {"quadrilateral": 2, "triangle": 2, "hexahedron": 3, "tetrahedron": 3}


def stated(s, **changes):
    return s.problem(**{"partition": None, "bounds": (0, 1), "alpha": 0} | changes)


def drawn(s, where):
    (design := s.w.copy()).interpolate(lambda x: 1.0 * where(x))
    return design


def ball(dim, radius=0.3):
    return lambda x: np.linalg.norm(x[:dim] - 0.5, axis=0) < radius


def volume(design):
    return fem.assemble_scalar(fem.form(design * dx, jit_options=QUICK_JIT))


def picture(part, count):
    """Of the unit square, with the first row on top."""
    x, y = np.meshgrid(ticks := (np.arange(count) + 0.5) / count, ticks[::-1])
    points = np.column_stack([x.ravel(), y.ravel()])
    return (
        sum(Polygon(loop).contains_points(points) for loop in exported(part)).reshape(x.shape) % 2
        > 0
    )


@pytest.mark.slow
@pytest.mark.parametrize("cell", DIMS)
@pytest.mark.parametrize("is_hole", [False, True])
def test_a_ball_becomes_round_and_watertight_at_its_volume(cell, is_hole, tmp_path):
    s = Simple(cell, 20 if (dim := DIMS[cell]) == 2 else 8)
    design = drawn(s, lambda x: ball(dim)(x) != is_hole)
    part = mcc.smooth(stated(s), design, analyse=False)
    part.write(tmp_path / "part.stl", **({"thickness": 1} if dim == 2 else {}))
    surface = pyvista.read(tmp_path / "part.stl")
    assert surface.is_manifold and surface.n_open_edges == 0
    signed = np.linalg.det(surface.points[surface.regular_faces].astype(float)).sum() / 6
    assert signed == pytest.approx(part.volume, rel=1e-5) == pytest.approx(volume(design), rel=2e-3)
    points = surface.points if dim == 3 else np.vstack(exported(part))
    radii = np.linalg.norm(points - 0.5, axis=1)
    if is_hole:
        assert np.ptp(radii[radii < 0.45]) < (0.02 if dim == 2 else 0.06)
        assert np.allclose(surface.bounds[:4], (0, 1, 0, 1))


@pytest.mark.slow
@pytest.mark.parametrize("cell", ["quadrilateral", "triangle"])
def test_a_round_inclusion_has_the_closed_form_and_an_error_of_that_size(cell):
    """In a uniform field, whose exact potential is prescribed on the boundary."""
    u, w, v = unknowns(unit_mesh(cell, 24))
    (design := w.copy()).interpolate(lambda x: 1.0 * ball(2)(x))
    square, exact = volume(design) / np.pi, fem.Function(u.function_space)
    exact.interpolate(
        lambda x: (
            (x[0] - 0.5)
            * (1 - 0.6 * square / np.maximum((x[0] - 0.5) ** 2 + (x[1] - 0.5) ** 2, square))
        )
    )
    rim = fem.locate_dofs_geometrical(
        u.function_space, lambda x: np.abs(x[:2] - 0.5).max(axis=0) > 0.499
    )
    F, options = 4**w * inner(grad(u), grad(v)) * dx, {"levels": [0, 1], "jit_options": QUICK_JIT}
    problem = mcc.ControlProblem(
        F, w * u.dx(0) * dx, u, w, bcs=[fem.dirichletbc(exact, rim)], alpha=1e-3, **options
    )
    part, wanted = mcc.smooth(problem, design), 0.4 * np.pi * square + 2e-3 * np.pi * square**0.5
    staircase = mcc.certify(problem, design, node_limit=0).upper_bound
    assert abs(part.objective - wanted) < min(1.5 * part.error, abs(staircase - wanted))
    assert part.error < 0.02 * wanted


@pytest.mark.slow
def test_the_feature_the_topology_and_the_symmetry_stay():
    s, rng = Simple("quadrilateral", 32), np.random.default_rng(1)
    problem = stated(s, min_feature=3 / 32, rules=[mcc.Mirror((1, 0), (0.5, 0))])
    noise = mcc.read_design(problem, gaussian_filter(rng.normal(size=(32, 32)), 1.3) > 0)
    design = mcc.certify(problem, noise, round=True, node_limit=0).control
    before = np.flipud(
        design.x.array[
            np.lexsort(s.w.function_space.tabulate_dof_coordinates().round(9).T)
        ].reshape(32, 32)
        > 0
    )
    after = picture(mcc.smooth(problem, design, analyse=False), 32 * 4)
    assert [label(each)[1] for each in (after, ~after)] == [
        label(each)[1] for each in (before, ~before)
    ]
    assert np.mean(after != after[:, ::-1]) < 1e-3 and label(before)[1] + label(~before)[1] > 5
    assert np.mean(after != before.repeat(4, 0).repeat(4, 1)) < 0.08
    assert min(minimum_length_scale(after)) >= 4 * (3 - 1.5)


def test_members_of_one_cell_survive():
    s, lines = Simple("quadrilateral", 12), np.zeros((12, 12))
    lines[5] = lines[:6, 3] = lines[5:9, 8] = lines[10, 1] = 1
    part = mcc.smooth(problem := stated(s), mcc.read_design(problem, lines), analyse=False)
    assert np.array_equal(picture(part, 12), lines) and len(exported(part)) == 2


def test_fixed_cells_and_each_limit_on_a_volume_are_kept():
    s = Simple("quadrilateral", 16)
    least, most = (
        drawn(s, lambda x: (x[0] < 0.25) & (abs(x[1] - 0.5) < 0.13)),
        drawn(s, lambda x: (x[0] < 0.5) | (x[1] < 0.75)),
    )
    design = drawn(s, lambda x: ball(2, 0.24)(x) | (x[0] < 0.5) & (abs(x[1] - 0.5) < 0.13))
    right = drawn(s, lambda x: x[0] > 0.6)
    limits = [
        mcc.Constraint(s.w * dx, upper=volume(design)),
        mcc.Constraint(right * s.w * dx, lower=volume(right * design)),
    ]
    part = mcc.smooth(stated(s, bounds=(least, most), constraints=limits), design)
    found = picture(part, 64)
    assert found[24:40, :16].all() and not found[:16, 32:].any() and not part.broken
    assert (
        part.constraint_values[0]
        == pytest.approx(part.volume)
        == pytest.approx(volume(design), rel=0.01)
    )
    assert part.constraint_values[1] >= volume(right * design) * (1 - 1e-6)


@pytest.mark.slow
def test_a_broken_limit_is_said():
    s = Simple("quadrilateral", 8)
    design, limit = drawn(s, ball(2)), fem.Constant(s.mesh, 1.0)
    problem = stated(
        s, constraints=[mcc.Constraint(s.u * dx, upper=limit), mcc.Constraint(s.u, upper=9)]
    )
    limit.value = 1.001 * mcc.certify(problem, design, node_limit=0).constraint_values[0]
    with pytest.warns(UserWarning, match="breaks a limit: constraint 0 has the value"):
        part = mcc.smooth(problem, design)
    assert len(part.broken) == 1 and "constraint 0" in repr(part) and part.constraint_values[1] < 1


@pytest.mark.slow
def test_an_eigenvalue_is_analysed_again():
    s = Vibration("drum", (8, 8))
    s.lump.value, s.unit.value = 0, 1
    mass = (1 + s.w) * inner(*s.a.arguments()) * dx
    problem = s.problem(-mcc.Eigenvalue(s.a, mass, bcs=s.bcs))
    root = (-mcc.smooth(problem, drawn(s, lambda x: x[0] > 0.5)).objective) ** 0.5
    # A string with a free end, whose outer half is twice as heavy.
    assert 2**0.5 * np.tan(root / 2) * np.tan(2**0.5 * root / 2) == pytest.approx(1, rel=2e-3)


@pytest.mark.slow
def test_a_mixed_periodic_state_with_readings_is_analysed_again():
    domain = unit_mesh("triangle", 10)
    u, w, v = unknowns(
        domain, basix.ufl.mixed_element([basix.ufl.element("P", "triangle", k) for k in (2, 1)])
    )
    F = ((1 + w) * inner(grad(u), grad(v)) + inner(u, v) - 2 * v[0] - u[0] * v[1]) * dx
    J = u[1] * dx + mcc.Readings(u[0], [(0.3, 0.3)], [1.0])
    problem = mcc.ControlProblem(
        F, J, u, w, levels=[0, 1], periodic=[(1, 0)], jit_options=QUICK_JIT
    )
    (design := w.copy()).interpolate(
        lambda x: 1.0 * (np.hypot((x[0] + 0.4) % 1 - 0.5, x[1] - 0.5) < 0.3)
    )
    part = mcc.smooth(problem, design)
    assert part.objective == pytest.approx(mcc.certify(problem, design, node_limit=0).upper_bound)
    left, right = (
        np.sort(points[np.isclose(points[:, 0], x), 1])
        for points in [np.vstack(exported(part))]
        for x in (0, 1)
    )
    assert np.allclose(left, right) and len(left) == 2


@pytest.mark.slow
def test_all_drawings_have_the_area_and_the_curved_hole(tmp_path):
    s = Simple(domain=ring(MPI.COMM_SELF, order=2).mesh)
    part = mcc.smooth(stated(s), drawn(s, lambda x: x[0] < 0.7), analyse=False)
    for suffix in ("svg", "gds"):
        part.write(tmp_path / f"part.{suffix}", scale=10, origin=(-1, -1))
    text = ET.parse(tmp_path / "part.svg").getroot()[0].get("d")
    loops = [
        np.array([p.split(",") for p in each.strip(" M").split(" L ")], float)
        for each in text.split("Z")[:-1]
    ]
    for each, scale in ((exported(part), 1), (loops, -100)):
        area = sum(
            np.sum(x * np.roll(y, -1) - y * np.roll(x, -1)) / 2 for x, y in map(np.transpose, each)
        )
        assert len(each) == 2 and area == pytest.approx(scale * part.volume, rel=2e-3)
    (cell,) = gdstk.read_gds(tmp_path / "part.gds").cells
    assert cell.area() == pytest.approx(100 * part.volume, rel=2e-3) and np.allclose(
        cell.bounding_box()[0], 0
    )
    assert np.allclose(np.linalg.norm(min(exported(part), key=np.ptp), axis=1), 0.4, 2e-3)
    assert mcc.plot.part(part, tmp_path / "part.png").patches


@pytest.mark.extended
def test_a_lugs_objective_is_that_of_a_fitted_mesh_of_its_file(change):
    change(work_limit=3)
    part = mcc.smooth(problem := plates.lug(), mcc.solve(problem, node_limit=1))
    fitted = mcc.ReducedFunctional(plates.fitted_lug(exported(part))).objective(1.0)
    assert part.objective == pytest.approx(fitted, rel=0.01) and not part.broken


@pytest.mark.slow
def test_the_loaded_tip_of_a_member_is_not_worn_away():
    problem, rows = padded_beam(10), np.zeros((10, 30))
    rows[-2:] = rows[:, 0] = 1
    rows[:, :10] = np.tri(10)
    assert mcc.smooth(problem, mcc.read_design(problem, rows)).objective < 1e5


@pytest.mark.slow
def test_a_part_in_3d_is_analysed_and_drawn(tmp_path):
    s = Simple("hexahedron", 6)
    part = mcc.smooth(problem := stated(s), design := drawn(s, ball(3, 0.35)))
    coarse = mcc.certify(problem, design, node_limit=0).upper_bound
    assert abs(part.objective - coarse) == pytest.approx(part.error / 2, rel=0.5)
    assert mcc.plot.part(part, tmp_path / "part.png").images
    with pytest.raises(ValueError, match=r"In 3D, filename must end in .stl"):
        part.write(tmp_path / "part.svg")
    with pytest.raises(ValueError, match="analyse=False"):
        mcc.smooth(stated(s, memory_budget=1e7), design)


def tuned():
    s = Vibration("elastic", (8, 4))
    return s.problem(s.work, mcc.Constraint(s.eigenvalue, lower=1e-9), has_state=True)


@pytest.mark.slow
@pytest.mark.parametrize(
    "make",
    [
        lambda: cantilever_3d(3),
        lambda: mechanics.heated(4),
        lambda: mechanics.bridge(4, worst=True),
        lambda: mechanics.fined(4),
        lambda: flexures.sheared(8),
        tuned,
    ],
    ids=["multigrid", "coupled", "worst case", "squared", "prescribed motion", "eigenvalue"],
)
def test_the_analysis_on_the_distributed_mesh_is_that_of_the_whole_matrices(make, change):
    found = []
    for size in (10**9, 0):
        change(distributed_from=(size, size), multigrid_from=(10**9, 0), few_controls=0)
        problem = make()
        assert bool(discretisation_of(problem).distributed()) == (size == 0)
        heights = problem.partition.function(np.zeros(problem.partition.num_parts))
        heights.interpolate(lambda x: 1.0 * (x[1] < 0.4 * x[1].max()))
        with warnings.catch_warnings(action="ignore"):
            part = mcc.smooth(problem, heights)
        found.append([part.objective, part.error, *part.constraint_values])
    assert found[1] == pytest.approx(found[0], rel=1e-4) and found[0][1] > 0


def test_bad_input_is_named(tmp_path):
    s = Simple("quadrilateral", 4)
    for design in (1.0, drawn(s, lambda x: x[0])):
        with pytest.raises(ValueError, match="a design with two values"):
            mcc.smooth(stated(s), design)
    with pytest.raises(ValueError, match="flat in 2D"):
        mcc.smooth(stated(Simple()), 1.0)
    part = mcc.smooth(stated(s), drawn(s, lambda x: x[0] < 0.5), analyse=False)
    for name, options, message in [
        ("part.png", {}, "must end in .stl or .svg"),
        ("part.svg", {"thickness": 1}, "thickness is for"),
        ("none/part.stl", {}, "Cannot write"),
        ("part.stl", {"origin": (1e9, 0)}, "single precision"),
    ]:
        with pytest.raises(ValueError, match=message):
            part.write(tmp_path / name, **options)

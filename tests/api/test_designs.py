"""Designs from arrays and pictures, and as meshes and STL files."""

from mpi4py import MPI

import numpy as np
import pytest
import pyvista
import ufl
from dolfinx import fem, mesh

import dolfinx_mcc as mcc
from tests.meshes import ring
from tests.plain import unit_mesh
from tests.simple import Simple


def test_a_picture_is_read_as_it_looks():
    s = Simple("triangle", (6, 4))
    design = mcc.read_design(s.problem(), [[1, 2, 3], [4, 5, 6]])
    points = [[0.1, 0.95], [0.9, 0.95], [0.4, 0.05]]
    assert mcc.read_at(design, points).tolist() == [1, 3, 5]
    inside = mcc.read_design(s.problem(bounds=(2, 9)), [[7, 8]], box=[(0.5, 0.5), (1, 1)])
    assert mcc.read_at(inside, [[0.55, 0.6], [0.95, 0.6], [0.55, 0.4], [0.1, 0.9]]).tolist() == [
        7,
        8,
        2,
        2,
    ]


def test_a_stack_of_pictures_goes_from_the_bottom_up():
    problem = Simple("hexahedron", 2).problem()
    design = mcc.read_design(problem, np.arange(8).reshape(2, 2, 2))
    points = [[0.2, 0.8, 0.2], [0.8, 0.8, 0.2], [0.2, 0.2, 0.2], [0.2, 0.8, 0.8]]
    assert mcc.read_at(design, points).tolist() == [0, 1, 2, 4]


def plate(nx, ny, width, height):
    corners, kind = [[0, 0], [width, height]], mesh.CellType.quadrilateral
    return Simple(domain=mesh.create_rectangle(MPI.COMM_SELF, corners, [nx, ny], kind))


@pytest.mark.parametrize("columns", [2, 3])
def test_values_at_points_are_read_in_any_order(columns):
    s, rng = Simple(domain=ring(MPI.COMM_SELF).mesh), np.random.default_rng(0)
    w = fem.Function(fem.functionspace(s.mesh, ("DG", 0, (2,))))
    points = rng.permutation(w.function_space.tabulate_dof_coordinates())[:, :columns]
    problem, values = s.problem(F=ufl.replace(s.F, {s.w: w[0] - w[1]}), w=w), np.sin(points[:, :2])
    design = mcc.read_design(problem, values, points=points)
    assert np.array_equal(mcc.read_at(design, points), values)


def test_each_cell_takes_the_nearest_of_a_few_points():
    s, points = plate(12, 4, 12, 4), np.array([[2.1, 1], [7.3, 3], [11, 0.4]])
    design = mcc.read_design(s.problem(), [0, 1, 2], points=points)
    middles = s.w.function_space.tabulate_dof_coordinates()[:, None, :2]
    assert np.array_equal(design.x.array, np.linalg.norm(middles - points, axis=2).argmin(axis=1))


@pytest.mark.parametrize("shape", [(4, 12), (5, 13), (33, 100), (2, 6), (1, 5), (3, 1)])
def test_a_picture_of_any_resolution_is_read_and_its_transpose_is_not(shape):
    problem = plate(12, 4, 12, 4).problem()
    assert mcc.read_design(problem, np.ones(shape)).x.array.all()
    if min(shape) > 1:
        with pytest.raises(ValueError, match=r"stretched to 12 × 4.*transposed"):
            mcc.read_design(problem, np.ones(shape).T)


MIDDLES = np.mgrid[0.5:12, 0.5:4].reshape(2, -1).T


@pytest.mark.parametrize(
    ("values", "options", "message"),
    [
        (np.zeros(48), {}, "plain list has no reliable order"),
        (np.zeros(7), {}, "plain list has no reliable order"),
        (np.zeros((2, 2, 3)), {}, r"shape \(2, 2, 3\).*2 axes"),
        ([[np.nan]], {}, "NaN"),
        ([[1]], {"box": [(1, 1), (0, 2)]}, "lowest and the highest corner"),
        (np.zeros((4, 4)), {}, "stretched"),
        (np.zeros((12, 4)), {"box": [(0, 0), (6, 2)]}, "stretched"),
        (np.zeros((4, 12)), {"box": [(20, 0), (32, 4)]}, "misses"),
        (np.zeros((4, 12)), {"box": [(0, 0), (0.012, 0.004)]}, "misses"),
        (np.zeros((4, 12)), {"box": [(0, 0), (120, 40)]}, "mostly beside"),
        (np.zeros(48), {"points": MIDDLES[1:]}, r"points has the shape \(47, 2\)"),
        (np.zeros(48), {"points": MIDDLES.T}, r"points has the shape \(2, 48\)"),
        (np.zeros(48), {"points": np.nan * MIDDLES}, "NaN"),
        (np.zeros(48), {"points": MIDDLES / 1000}, "units and their origin"),
        (np.zeros(48), {"points": MIDDLES * 1000}, "units and their origin"),
        (np.zeros(48), {"points": MIDDLES - [6, 2]}, "units and their origin"),
        (np.zeros(48), {"points": MIDDLES[:, ::-1]}, "units and their origin"),
        ([0, 1], {"points": [[1, 1], [1, 1]]}, "two different values"),
        (np.zeros(48), {"points": MIDDLES, "box": [(0, 0), (12, 4)]}, "only one"),
    ],
)
def test_bad_arrays_are_refused(values, options, message):
    with pytest.raises(ValueError, match=message):
        mcc.read_design(plate(12, 4, 12, 4).problem(), values, **options)


def test_a_list_in_1d_needs_its_box_or_its_points():
    problem, values = Simple(cells=4).problem(), [0, 1, 1, 0]
    with pytest.raises(ValueError, match="plain list"):
        mcc.read_design(problem, values)
    for options in ({"box": [0, 1]}, {"points": [0.1, 0.4, 0.6, 0.9]}):
        design = mcc.read_design(problem, values, **options)
        assert mcc.read_at(design, [[0.1], [0.3], [0.7], [0.8]]).tolist() == values


def design_on(domain, formula):
    design = fem.Function(fem.functionspace(domain, ("DG", 0)))
    design.interpolate(lambda x: 1.0 * formula(x))
    return design


def hollow(x):
    return np.abs(x[: 2 + x[2].any()] - 0.5).max(axis=0) > 1 / 6


def enclosed_volume(path):
    """By the divergence theorem, once every edge is seen to run once in each direction."""
    surface = pyvista.read(path)
    faces = surface.regular_faces
    edges = sorted(map(tuple, np.stack([faces, np.roll(faces, 1, axis=1)], axis=2).reshape(-1, 2)))
    assert len(set(edges)) == len(edges) and edges == sorted(edge[::-1] for edge in edges)
    return np.linalg.det(np.array(surface.points, dtype=float)[faces]).sum() / 6


@pytest.mark.parametrize("cell", ["triangle", "quadrilateral", "tetrahedron", "hexahedron", "gmsh"])
def test_the_solid_is_a_mesh_and_a_watertight_surface_of_its_volume(cell, tmp_path):
    domain = ring(MPI.COMM_SELF).mesh if cell == "gmsh" else unit_mesh(cell, 3)
    design = design_on(domain, (lambda x: x[0] > 0) if cell == "gmsh" else hollow)
    volume, is_flat = fem.assemble_scalar(fem.form(design * ufl.dx)), domain.topology.dim == 2
    solid = mcc.solid_mesh(design)
    assert fem.assemble_scalar(fem.form(1 * ufl.dx(solid))) == pytest.approx(volume)
    mcc.write_stl(design, tmp_path / "solid.stl", thickness=0.25 if is_flat else None)
    assert enclosed_volume(tmp_path / "solid.stl") == pytest.approx(volume / 4**is_flat, rel=1e-6)


def test_a_level_is_chosen_and_hinges_get_a_warning(tmp_path):
    domain = unit_mesh("quadrilateral", 2)
    design = design_on(domain, lambda x: x[0] // 0.5 + x[1] // 0.5)
    assert mcc.solid_mesh(design, level=1).topology.index_map(2).size_local == 2
    with pytest.warns(UserWarning, match="along 1 edges and is not watertight"):
        mcc.write_stl(design, tmp_path / "hinge.stl", level=1)
    for call, message in [
        (lambda: mcc.solid_mesh(design), "3 different values, from 0 to 2. Name the solid's"),
        (lambda: mcc.solid_mesh(design, level=5), "No cell has the level 5"),
        (lambda: mcc.solid_mesh(Simple().u), "DG0"),
        (lambda: mcc.write_stl(design, tmp_path / "a.obj", level=1), "must end in .stl"),
        (lambda: mcc.write_stl(design, tmp_path / "no" / "a.stl", level=1), "writable folder"),
        (lambda: mcc.write_stl(design, tmp_path / "a.stl", level=1, thickness=0), "thickness"),
        (lambda: mcc.write_stl(Simple().w, tmp_path / "a.stl"), "flat mesh in 2D"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()


def test_a_part_in_map_coordinates_needs_an_origin(tmp_path):
    corner, path = np.array([5e5, 5.4e6]), tmp_path / "part.stl"
    domain = mesh.create_rectangle(MPI.COMM_SELF, [corner, corner + 4], [20, 20])
    design = design_on(domain, lambda x: x[0] < corner[0] + 2)
    with pytest.raises(ValueError, match=r"single precision.*origin=\(500000, 5.4e\+06\)"):
        mcc.write_stl(design, path, thickness=1)
    mcc.write_stl(design, path, thickness=1, origin=corner)
    assert enclosed_volume(path) == pytest.approx(8, rel=1e-6)

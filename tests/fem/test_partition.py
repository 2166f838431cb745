from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh

import dolfinx_mcc as mcc
from tests.plain import CELL_TYPES, QUICK_JIT, Plain, labels_of, unit_mesh, unknowns
from tests.simple import assert_solved


@pytest.mark.parametrize("cell", CELL_TYPES)
def test_uniform_boxes_have_the_means_and_jumps_of_the_closed_form(cell):
    domain, dim = unit_mesh(cell, 4), CELL_TYPES[cell]
    partition = mcc.Partition.uniform(domain, 2)
    u = unknowns(domain, 2)[0]
    u.interpolate(lambda x: x[0] ** 2)
    expected = np.tile([1 / 12, 7 / 12], 2 ** (dim - 1))
    assert partition.volumes == pytest.approx(np.full(2**dim, 0.5**dim))
    assert partition.means(u) == pytest.approx(expected)
    assert partition.projection_matrix(u.function_space) @ u.x.array == pytest.approx(expected)
    projected = partition.project(u)
    assert partition.project(projected).x.array == pytest.approx(projected.x.array)
    assert partition.total_variation(projected) == pytest.approx(0.5)


@pytest.mark.parametrize("cell", CELL_TYPES)
def test_volumes_and_jumps_on_a_distorted_mesh_are_those_of_dolfinx(cell):
    domain, rng = unit_mesh(cell, 3), np.random.default_rng(0)
    dim = CELL_TYPES[cell]
    domain.geometry.x[:, :dim] += rng.uniform(-0.05, 0.05, (len(domain.geometry.x), dim))
    partition = mcc.Partition.automatic(domain, 3)
    values = rng.normal(size=3)
    w = partition.function(values)
    forms = (w * ufl.dx(degree=4), abs(ufl.jump(w)) * ufl.dS(degree=6))
    integral, variation = (fem.assemble_scalar(fem.form(f, jit_options=QUICK_JIT)) for f in forms)
    assert partition.volumes @ values == pytest.approx(integral, rel=1e-12)
    assert partition.total_variation(w) == pytest.approx(variation, rel=1e-9)


def test_boxes_may_differ_by_axis():
    domain = unit_mesh("triangle", (6, 4))
    partition, y = mcc.Partition.uniform(domain, (3, np.int64(2))), ufl.SpatialCoordinate(domain)[1]
    assert partition.means(y) == pytest.approx(np.repeat([0.25, 0.75], 3))


@pytest.mark.parametrize("cell", ["interval", "triangle", "tetrahedron"])
@pytest.mark.parametrize("size", [1e-3, 1e3])
def test_a_nested_mesh_gives_its_cells(cell, size):
    coarse = unit_mesh(cell, 2)
    coarse.geometry.x[:] = size * coarse.geometry.x**2
    coarse.topology.create_entities(1)
    partition = mcc.Partition.from_mesh(mesh.refine(coarse)[0], coarse)
    test = ufl.TestFunction(fem.functionspace(coarse, ("DG", 0)))
    expected = fem.assemble_vector(fem.form(test * ufl.dx)).array
    assert np.sort(partition.volumes) == pytest.approx(np.sort(expected), rel=1e-12, abs=0)


def test_tags_give_parts_in_order_and_one_for_the_rest():
    domain = unit_mesh("quadrilateral", 4)
    tags = mesh.meshtags(domain, 2, np.arange(4), np.array([7, 7, 7, 2], dtype=np.int32))
    assert mcc.Partition.from_tags(domain, tags).volumes * 16 == pytest.approx([1, 3, 12])


@pytest.mark.parametrize("count", [1, 7, 200])
def test_automatic_parts_are_balanced(count):
    partition = mcc.Partition.automatic(unit_mesh("triangle", 10), count)
    assert partition.volumes == pytest.approx(np.full(count, 1 / count), rel=0.05)


@pytest.mark.parametrize(
    ("make", "error", "message"),
    [
        (lambda m: mcc.Partition.uniform(m, 3), ValueError, "cuts 24 mesh cells"),
        (lambda m: mcc.Partition.uniform(m, 0), ValueError, "at least 1"),
        (lambda m: mcc.Partition.uniform(m, 2.0), TypeError, "integer"),
        (lambda m: mcc.Partition.uniform(m, (2, 2, 2)), ValueError, "2 numbers"),
        (lambda m: mcc.Partition.uniform(None, 2), TypeError, "DOLFINx mesh"),
        (lambda m: mcc.Partition.automatic(m, 33), ValueError, "exceeds the 32 cells"),
        (
            lambda m: mcc.Partition.from_mesh(m, mesh.create_unit_square(MPI.COMM_SELF, 3, 3)),
            ValueError,
            "cuts cells",
        ),
        (lambda m: mcc.Partition.from_tags(m, None), ValueError, "MeshTags"),
        (
            lambda m: mcc.Partition.uniform(m, 2).project(unknowns(unit_mesh("triangle", 4))[0]),
            ValueError,
            "on the mesh",
        ),
    ],
)
def test_bad_partitions_are_refused(make, error, message):
    with pytest.raises(error, match=message):
        make(unit_mesh("triangle", 4))


@pytest.mark.slow
@pytest.mark.parametrize("arms", [3, 4])
def test_the_variation_at_a_junction_treats_all_cells_alike(arms):
    angles = 2 * np.pi * np.arange(arms) / arms
    points = np.vstack([[0, 0], np.column_stack([np.cos(angles), np.sin(angles)])])
    cells = np.column_stack([np.zeros(arms, dtype=np.int64), 1 + np.arange(arms)])
    geometry = ufl.Mesh(basix.ufl.element("Lagrange", "interval", 1, shape=(2,)))
    star = mesh.create_mesh(MPI.COMM_SELF, cells, geometry, points, max_facet_to_cell_links=arms)
    parts = mcc.Partition.automatic(star, arms)
    assert [parts.total_variation(parts.function(arm)) for arm in np.eye(arms)] == pytest.approx(
        np.ones(arms)
    )
    u, w, v = unknowns(star)
    F = (ufl.inner(ufl.grad(u), ufl.grad(v)) + (1 + w) * u * v - v) * ufl.dx
    J = (u - 0.7 - ufl.SpatialCoordinate(star)[0]) ** 2 * ufl.dx
    problem = mcc.ControlProblem(
        F, J, u, w, bounds=(0, 1), alpha=1e-3, integer=True, jit_options=QUICK_JIT
    )
    result = mcc.solve(problem)
    assert parts.total_variation(result.control) > 0 and mcc.verify(problem, result)


@pytest.mark.slow
def test_prisms_have_volumes_jumps_and_an_optimum():
    domain = mesh.create_unit_cube(MPI.COMM_SELF, 2, 2, 2, mesh.CellType.prism)
    domain.geometry.x[:] *= [1, 2, 3]
    boxes = mcc.Partition.uniform(domain, (2, 1, 2))
    assert boxes.volumes == pytest.approx(np.full(4, 1.5))
    # One face of 2 × 1.5 made of rectangles, and one of 0.5 × 2 made of triangles.
    assert boxes.total_variation(boxes.function([1, 0, 0, 0])) == pytest.approx(4)
    u, w, v = unknowns(domain)
    F = (ufl.inner(ufl.grad(u), ufl.grad(v)) + (1 + 5 * w) * u * v - v) * ufl.dx
    J = (u - 0.3 * ufl.SpatialCoordinate(domain)[2]) ** 2 * ufl.dx
    problem = mcc.ControlProblem(
        F, J, u, w, bounds=(0, 1), integer=True, partition=boxes, jit_options=QUICK_JIT
    )
    found = Plain(F, J, u, w).enumerate(labels_of(boxes), [(0, 1)] * 4)
    result = mcc.solve(problem, rel_gap=1e-7)
    assert_solved(result, min(value for value, _ in found))
    assert mcc.verify(problem, result, samples=3)

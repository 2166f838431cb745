from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem
from ufl import dx, inner

import dolfinx_mcc as mcc
from dolfinx_mcc.fem import compat
from dolfinx_mcc.fem.numbering.cells import Cells
from dolfinx_mcc.fem.numbering.lattice import Lattice
from dolfinx_mcc.fem.numbering.orientation import permutation_info
from dolfinx_mcc.fem.numbering.spaces import NumberedSpace
from tests.launch import ROOT
from tests.periodic import jumps_of_traces
from tests.plain import QUICK_JIT, unit_mesh
from tests.space_cases import shuffled

CELLS = ["triangle", "quadrilateral", "tetrahedron", "hexahedron"]


def renumbered(cell, seed, count=2):
    return shuffled(unit_mesh(cell, count), np.random.default_rng(seed), MPI.COMM_SELF)


@pytest.mark.parametrize("cell", CELLS)
def test_orientations_are_coded_as_dolfinx_does(cell):
    topology = (domain := renumbered(cell, 0, 3)).topology
    info = compat.cell_permutations(domain)
    vertices = topology.connectivity(topology.dim, 0).array.reshape(len(info), -1)
    assert np.array_equal(permutation_info(domain.basix_cell(), vertices), info)


@pytest.mark.parametrize("cell", CELLS)
@pytest.mark.parametrize("element", [("N1curl", 2), ("RT", 2), ("BDM", 1), ("P", 3)])
def test_the_numbers_span_exactly_the_periodic_functions(cell, element):
    space = fem.functionspace(domain := renumbered(cell, 1, 1 + (cell != "hexahedron")), element)
    axes = range(dim := domain.topology.dim)
    cells = Cells(domain).repeated(Lattice(np.eye(dim), dim))
    basis = NumberedSpace(cells, space).embedding().toarray()
    jumps = np.vstack([jumps_of_traces(space, axis) for axis in axes])
    assert np.abs(jumps @ basis).max() < 1e-10
    assert np.linalg.matrix_rank(basis) == len(basis) - np.linalg.matrix_rank(jumps, 1e-8)


def eddy_currents(domain, degree=2):
    space = fem.functionspace(domain, ("N1curl", degree))
    u, v = fem.Function(space, dtype=complex), ufl.TestFunction(space)
    w, x = fem.Function(fem.functionspace(domain, ("DG", 0))), ufl.SpatialCoordinate(domain)
    F = (inner(ufl.curl(u), ufl.curl(v)) + inner((1 + 5j * w) * u - x[1] * x, v)) * dx
    options = {"levels": [0, 1], "partition": mcc.Partition.uniform(domain, (2, 2, 1))}
    J = ufl.imag(u[2]) * (x[0] - 0.4) * dx
    return mcc.ControlProblem(F, J, u, w, periodic=[(0, 0, 1)], jit_options=QUICK_JIT, **options)


@pytest.mark.slow
def test_a_stored_result_opens_on_a_mesh_with_other_orientations():
    """It was made on DOLFINx's own numbering of this mesh."""
    problem = eddy_currents(renumbered("tetrahedron", 2))
    result = mcc.load_result(ROOT / "tests" / "data" / "result-3-with_edges.mcc", problem)
    assert result.status == "optimal" and mcc.verify(problem, result, samples=2)


def test_assumed_bounds_are_on_the_function_s_own_array():
    domain = renumbered("triangle", 3)
    space = fem.functionspace(domain, ("RT", 1))
    u, v, w = (
        fem.Function(space),
        ufl.TestFunction(space),
        fem.Function(fem.functionspace(domain, ("DG", 0))),
    )
    F = inner((1 + w) * u - ufl.as_vector([1, 2]), v) * dx
    problem = mcc.ControlProblem(F, inner(u, u) * dx, u, w, bounds=(0, 0.01), jit_options=QUICK_JIT)
    sides = [mcc.ReducedFunctional(problem).state(0.0) for _ in range(2)]
    for side, room in zip(sides, (-0.05, 0.07), strict=True):
        side.x.array[:] += room
    for found, given in zip(
        mcc.Relaxation(problem, state_bounds=sides).state_bounds, sides, strict=True
    ):
        assert found.x.array == pytest.approx(given.x.array)


@pytest.mark.slow
def test_a_real_state_grounds_a_potential_as_a_leak_does():
    domain, found = unit_mesh("quadrilateral", 4), []
    spaces = [
        fem.functionspace(domain, e)
        for e in (("P", 1), basix.ufl.real_element("quadrilateral", ()), ("DG", 0))
    ]
    (u, c, w), (v, d, _) = map(fem.Function, spaces), map(ufl.TestFunction, spaces)
    F = w * inner(ufl.grad(u), ufl.grad(v)) * dx - inner(ufl.FacetNormal(domain)[0], v) * ufl.ds
    J = (u - 0.3 * ufl.SpatialCoordinate(domain)[0] + 0.15) ** 2 * ufl.ds
    options = {
        "levels": [1, 10],
        "partition": mcc.Partition.uniform(domain, 2),
        "jit_options": QUICK_JIT,
    }
    for forms, states in (
        ([F + c * v * ufl.ds, u * d * ufl.ds], [u, c]),
        (F + 1e-7 * u * v * ufl.ds, u),
    ):
        found.append(mcc.solve(mcc.ControlProblem(forms, J, states, w, **options)))
    assert found[0].status == "optimal"
    assert found[0].upper_bound == pytest.approx(found[1].upper_bound, rel=1e-5)

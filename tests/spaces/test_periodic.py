from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from ufl import dx, grad, inner

import dolfinx_mcc as mcc
from dolfinx_mcc.settings import changed
from tests.plain import QUICK_JIT, unit_mesh, unknowns

SQUARE = [(1, 0), (0, 1)]


def composite(
    domain, periodic=SQUARE, axes=(0,), held=lambda x: np.hypot(*x[:2]) < 1e-9, **options
):
    """Minus the mean conductivity along some axes, with half of a good conductor."""
    u, w, v = unknowns(domain)
    states, material = [u.copy() for _ in axes], 1 + 9 * w
    fields = [
        grad(u) + ufl.as_vector(np.eye(2)[axis]) for u, axis in zip(states, axes, strict=True)
    ]
    energies = sum(material * inner(field, field) * dx for field in fields)
    F = [material * inner(field, grad(v)) * dx for field in fields]
    bcs = [
        fem.dirichletbc(0.0, fem.locate_dofs_geometrical(u.function_space, held), u.function_space)
    ]
    options = {"bcs": bcs, "constraints": [mcc.Constraint(w * dx, upper=0.5)]} | options
    J = -1 / len(axes) * energies
    return mcc.ControlProblem(
        F, J, states, w, levels=[0, 1], periodic=periodic, jit_options=QUICK_JIT, **options
    )


def test_laminates_have_the_two_means_and_their_jumps_wrap_around():
    problem = composite(unit_mesh("quadrilateral", 4), alpha=0.25)
    along, across = (mcc.read_design(problem, picture) for picture in ([[0], [1]], [[0, 1]]))
    assert problem.partition.total_variation(along) == pytest.approx(2)
    values = [mcc.ReducedFunctional(problem).objective(design) for design in (along, across)]
    assert values == pytest.approx([0.5 - 5.5, 0.5 - 2 / 1.1])
    result = mcc.solve(problem)
    assert result.status == "optimal" and result.upper_bound == pytest.approx(-5)


def test_a_sheared_cell_gives_the_same_laminate():
    domain = unit_mesh("triangle", 4)
    domain.geometry.x[:, 0] += 0.5 * domain.geometry.x[:, 1]
    problem = composite(domain, [(1, 0), (0.5, 1)])
    assert mcc.certify(
        problem, mcc.read_design(problem, [[0], [1]]), node_limit=0
    ).upper_bound == pytest.approx(-5.5)


def test_the_smallest_feature_wraps_around():
    problem = composite(unit_mesh("quadrilateral", 8), min_feature=3 / 8)
    split, thin, corners = np.zeros((3, 8, 8))
    split[[0, 1, 7]] = thin[[0, 1]] = corners[:3, :3] = corners[5:, 5:] = 1
    assert mcc.certify(problem, mcc.read_design(problem, split), node_limit=0).control
    for picture, fault in ((thin, "in no disc"), (corners, "only at a vertex")):
        with pytest.raises(ValueError, match=fault):
            mcc.certify(problem, mcc.read_design(problem, picture))


@pytest.mark.slow
def test_a_composite_comes_near_hashin_and_shtrikman_s_value_from_both_sides():
    best = 10 + 0.5 / (1 / (1 - 10) + 0.5 / 20)
    with changed(work_limit=3):
        result = mcc.solve(composite(unit_mesh("quadrilateral", 12), axes=(0, 1), min_feature=0.25))
    assert 1.15 * best > -result.lower_bound > -result.upper_bound > 0.98 * best


def test_one_dirichlet_value_holds_for_its_images():
    domain = unit_mesh("triangle", 3)
    problem = composite(domain, [(1, 0)], held=lambda x: np.hypot(x[0] - 1, x[1]) < 1e-9)
    state = mcc.ReducedFunctional(problem).state(mcc.read_design(problem, [[0, 1, 1]]))[0]
    assert mcc.read_at(state, [(0, 0), (1, 0), (1 / 3, 0)]) == pytest.approx([0, 0, 0.5])


def warped():
    domain = unit_mesh("triangle", 3)
    x = domain.geometry.x
    x[:, 1] += 0.1 * x[:, 0] * (np.abs(x[:, 1] - 1 / 3) < 0.01)
    return domain


@pytest.mark.parametrize(
    ("periodic", "message"),
    [
        ((1, 0), "list of translations"),
        ([(0, 0)], "list of translations"),
        ("x", "list of translations"),
        ([(2, 0)], r"\(2, 0\).*no image"),
        ([(1 / 3, 0)], "no image"),
    ],
)
def test_a_bad_translation_is_refused(periodic, message):
    with pytest.raises(ValueError, match=message):
        composite(unit_mesh("triangle", 3), periodic)


def test_sides_that_are_meshed_differently_are_refused():
    with pytest.raises(ValueError, match=r"The facet at \(0, 0\.(166667|5)\) has no image"):
        composite(warped())


def test_different_values_on_images_and_fluxes_between_cells_are_refused():
    domain = mesh.create_unit_interval(MPI.COMM_SELF, 4)
    (u, w, v), options = unknowns(domain), {"levels": [0, 1], "periodic": [1]}
    ends = fem.locate_dofs_geometrical(u.function_space, lambda x: abs(x[0] - 0.5) > 0.4)
    bcs = [fem.dirichletbc(1.0 * k, ends[k : k + 1], u.function_space) for k in (0, 1)]
    with pytest.raises(ValueError, match="different values to periodic images"):
        mcc.ControlProblem(
            (u - w) * v * dx, u * dx, u, w, bcs=bcs, jit_options=QUICK_JIT, **options
        )
    u, w, v = unknowns(domain, ("DG", 0))
    with pytest.raises(ValueError, match="does not reach across"):
        mcc.ControlProblem(
            (u - w) * v * dx + ufl.jump(u) * ufl.jump(v) * ufl.dS, u * dx, u, w, **options
        )

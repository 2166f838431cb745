import re

import numpy as np
import pytest
import scipy.sparse as sp
import ufl
from dolfinx import fem, mesh
from ufl import ds, dx, grad, inner

import dolfinx_mcc as mcc
from tests.plain import (
    QUICK_JIT,
    Plain,
    boundary_dofs,
    labels_of,
    unit_mesh,
    unknowns,
    zero_boundary,
)
from tests.simple import assert_solved


@pytest.mark.parametrize(
    ("cell", "degree"), [("interval", 4), ("triangle", 3), ("quadrilateral", 3), ("tetrahedron", 1)]
)
def test_the_matrices_reproduce_the_forms(cell, degree):
    domain, rng = unit_mesh(cell, 4 if cell != "tetrahedron" else 2), np.random.default_rng(0)
    u, w, v = unknowns(domain, degree)
    x, dim = ufl.SpatialCoordinate(domain), domain.topology.dim
    cells = mesh.locate_entities(domain, dim, lambda x: x[0] < 0.51)
    left = ufl.Measure("dx", domain, subdomain_data=mesh.meshtags(domain, dim, cells, 1))
    # No quadrature rule is exact for these coefficients, and none is given.
    F = (
        inner(grad(u), grad(v)) + u.dx(0) * (v + 0.1 * v.dx(0)) + w * v - ufl.sin(9 * x[0]) * v
    ) * left
    F += ufl.exp(x[0]) * u * w * v * left(1) + (2 * u - 1 + 0.3 * u * w) * v * ds
    J = (
        (u - ufl.cos(7 * x[0]) + w / 3) ** 2 * left(1)
        + inner(grad(u), grad(u)) * left
        + (u - 1) ** 2 * ds
        + w * left
    )
    dofs = boundary_dofs(u.function_space)
    values = fem.Function(u.function_space)
    values.interpolate(lambda x: 1 + x[1])
    bcs = [
        fem.dirichletbc(values, dofs[u.function_space.tabulate_dof_coordinates()[dofs, 0] < 1e-9])
    ]
    partition = mcc.Partition.uniform(domain, 2)
    problem = mcc.ControlProblem(
        F, J, u, w, bcs=bcs, bounds=(0, 1), alpha=0.1, partition=partition, jit_options=QUICK_JIT
    )

    control, m = rng.uniform(size=partition.num_parts), problem.matrices()
    expected = Plain(F, J, u, w, bcs, alpha=0.1).objective(control[labels_of(partition)])
    state = u.x.array[m.state_dofs]
    products = state[m.product_state] * control[m.product_control]
    u.x.array[m.state_dofs] = 0
    assert sp.issparse(m.coupling) and m.coupling.shape[1] == len(products)
    assert (
        m.operator @ state + m.coupling @ products + m.control_coupling @ control
        == pytest.approx(m.source, abs=1e-11)
    )
    point = np.concatenate([state, control])
    value = point @ m.hessian @ point / 2 + m.linear @ point + m.constant
    assert value + 0.1 * m.jump_weights @ np.abs(m.jumps @ control) == pytest.approx(
        expected, rel=1e-10
    )


def test_a_discontinuous_state():
    domain = unit_mesh("triangle", 3)
    space, w = fem.functionspace(domain, ("DG", 1)), unknowns(domain)[1]
    u, v = fem.Function(space), ufl.TestFunction(space)
    F = (inner(grad(u), grad(v)) + 3 * u * w * v - v) * dx + 9 * u * v * ds
    F += 30 * ufl.jump(u) * ufl.jump(v) * ufl.dS
    J, partition = (u - 0.07) ** 2 * dx, mcc.Partition.automatic(domain, 4)
    problem = mcc.ControlProblem(
        F, J, u, w, bounds=(-1, 1), integer=True, partition=partition, jit_options=QUICK_JIT
    )
    found = Plain(F, J, u, w).enumerate(labels_of(partition), [(-1, 0, 1)] * 4)
    assert_solved(mcc.solve(problem, rel_gap=1e-7), min(value for value, _ in found))


def build(extra_residual=None, extra_objective=None):
    u, w, v = unknowns(unit_mesh("triangle", 3))
    F, J = (inner(grad(u), grad(v)) + u * w * v - v) * dx, u**2 * dx
    F = F + extra_residual(u, w, v) if extra_residual else F
    J = J + extra_objective(u, w) if extra_objective else J
    bcs = zero_boundary(u.function_space)
    return mcc.ControlProblem(F, J, u, w, bcs=bcs, bounds=(0, 1), jit_options=QUICK_JIT), Plain(
        F, J, u, w, bcs
    )


@pytest.mark.parametrize(
    ("term", "message"),
    [
        (lambda u, w, v: u**2 * v * dx, r"u \*\* 2 of F is nonlinear in u"),
        (lambda u, w, v: u * w * w * v * dx, "nonlinear in w"),
        (lambda u, w, v: abs(u) * v * dx, r"abs\(u\) of F is not a polynomial"),
        (lambda u, w, v: ufl.max_value(u, 0) * v * dx, "max_value.*not a polynomial"),
        (lambda u, w, v: ufl.conditional(u > 0, u, 0) * v * dx, "not a polynomial"),
        (lambda u, w, v: ufl.conditional(w > 0.5, 1, 2) * u * v * dx, "not a polynomial"),
        (lambda u, w, v: ufl.sign(w) * v * dx, "not a polynomial"),
        (lambda u, w, v: ufl.sin(u) * v * dx, r"sin\(u\)"),
        (lambda u, w, v: u / (1 + w) * v * dx, r"term u / \(1 \+ w\) of F"),
        (lambda u, w, v: ufl.avg(w) * ufl.avg(u) * ufl.avg(v) * ufl.dS, "outside a dx or ds"),
        (lambda u, w, v: ufl.cell_avg(u) * w * v * dx, r"term cell_avg\(u\) of F"),
    ],
)
def test_an_unsupported_term_of_the_residual_is_named(term, message):
    with pytest.raises(ValueError, match=message):
        build(extra_residual=term)


@pytest.mark.parametrize(
    ("term", "message"),
    [
        (lambda u, w: u**4 * dx, r"u \*\* 4 of J has a degree above two"),
        (lambda u, w: w**2 * u * dx, "degree above two"),
        (lambda u, w: w("+") * u("-") ** 2 * ufl.dS, "outside a dx or ds integral"),
        (lambda u, w: abs(w) * u * dx, r"term abs\(w\) of J"),
        (lambda u, w: ufl.max_value(u - 1, 0) ** 2 * dx, "max_value"),
        (lambda u, w: (u**2) ** 0.5 * dx, "not a polynomial"),
    ],
)
def test_an_unsupported_objective_is_named(term, message):
    with pytest.raises(ValueError, match=message):
        build(extra_objective=term)


@pytest.mark.parametrize(
    ("term", "text"),
    [
        (lambda u, w, v: inner(u * grad(u), grad(v)), "grad(u) * u"),
        (lambda u, w, v: inner(grad(u), grad(u)) * v, "inner(grad(u), grad(u))"),
        (lambda u, w, v: ufl.exp(-2 * (u - 0.5)) * v, "exp(-2 * (u - 0.5))"),
        (lambda u, w, v: ufl.conditional(u > 0, u, 0) * v, "conditional(u > 0, u, 0)"),
        (lambda u, w, v: (u.dx(1) - w) ** 2 * v, "(grad(u)[1] - w) ** 2"),
    ],
)
def test_a_refused_term_is_shown_as_it_was_written(term, text):
    with pytest.raises(ValueError, match=re.escape(f"The term {text} of F")):
        build(extra_residual=lambda u, w, v: term(u, w, v) * dx)


def test_a_refused_derivative_shows_its_energy():
    with pytest.raises(ValueError, match=re.escape("The term derivative(u ** 4, u) of F")):
        build(extra_residual=lambda u, w, v: ufl.derivative(u**4 * dx, u, v))


def test_other_ways_to_write_supported_terms_are_understood():
    def residual(u, w, v):
        x = ufl.SpatialCoordinate(u.function_space.mesh)
        energy = ufl.derivative(0.5 * w * u**2 * dx, u, v)
        return (
            energy
            + ufl.conditional(x[0] < 0.5, u * w, abs(x[1] - 1)) * v * dx
            + (w + 1) * (u - 2) / 4 * v * dx
        )

    problem, plain = build(
        residual, lambda u, w: ufl.jump(w) ** 2 * ufl.dS + (w - 2 * u) ** 2.0 * dx
    )
    control = problem.partition.function(np.random.default_rng(0).uniform(size=18))
    assert mcc.ReducedFunctional(problem).value(control) == pytest.approx(
        plain.objective(control.x.array)
    )


@pytest.mark.parametrize(
    "weights", [(1e-4, 0.4), (1e-9, 0.4), (1e-14, 0.5), (0, 0.3), (0, 0), (1e-8, 1e-8)]
)
@pytest.mark.parametrize("cell", [0, 11, 20])
@pytest.mark.parametrize("clamped", [False, True])
def test_a_squared_reading_is_convex_wherever_it_lies_in_its_cell(weights, cell, clamped):
    domain = unit_mesh("triangle", 4)
    u, w, v = unknowns(domain)
    corners = domain.geometry.x[domain.geometry.dofmaps[0][cell], :2]
    place = np.array([*weights, 1 - sum(weights)]) @ corners
    here, spot = w.copy(), fem.Constant(domain, place)
    here.x.array[cell] = 32
    J = here * (u + inner(grad(u), spot - ufl.SpatialCoordinate(domain)) - 2) ** 2 * dx
    F = (inner(grad(u), grad(v)) + u * v - w * v) * dx
    bcs = zero_boundary(u.function_space) if clamped else []
    result = mcc.solve(
        mcc.ControlProblem(F, J, u, w, bcs=bcs, bounds=(0, 1), jit_options=QUICK_JIT)
    )
    # Without a boundary condition, w = 1 gives u = 1.
    at_one = Plain(F, J, u, w, bcs).objective(1.0) if clamped else 1.0
    assert result.status == "optimal" and result.lower_bound <= at_one
    assert result.upper_bound == pytest.approx(at_one, rel=1e-4)


@pytest.mark.parametrize(
    ("residual", "objective", "message"),
    [
        (None, lambda u, w: (u**2 + inner(grad(w), grad(w))) * dx, r"grad\(w\) is zero"),
        (None, lambda u, w: w.dx(0) ** 2 * dx(w.function_space.mesh), r"grad\(w\) is zero"),
        (lambda u, w, v: (u + ufl.nabla_grad(w)[0]) * v * dx, None, r"grad\(w\) is zero"),
        (
            None,
            lambda u, w: (w * ufl.SpatialCoordinate(w.function_space.mesh)[0]).dx(0) * dx,
            r"grad\(w\) is zero",
        ),
    ],
)
def test_a_term_that_vanishes_gets_a_warning(residual, objective, message):
    with pytest.warns(UserWarning, match=message) as caught:
        build(residual, objective)
    assert [warning.filename for warning in caught] == [__file__]


def test_a_subdomain_without_tags_is_refused():
    with pytest.raises(ValueError, match="subdomain 2 is empty"):
        build(lambda u, w, v: u * w * v * dx(2), None)


@pytest.mark.filterwarnings("error")
def test_the_gradient_of_other_piecewise_constants_gets_none():
    problem, _ = build(None, lambda u, w: (u**2 + grad(w.copy())[0]) * dx)
    assert mcc.verify(problem, mcc.solve(problem, node_limit=1), samples=1)

import numpy as np
import pytest
import ufl
from dolfinx import default_scalar_type, fem, mesh
from ufl import grad, inner

import dolfinx_mcc as mcc
from tests.plain import QUICK_JIT, Plain, unit_mesh, unknowns
from tests.simple import assert_solved


class Plate:
    """The control is on the left half, on a submesh of its cells or of its boundary."""

    def __init__(self, dim=2, cell="quadrilateral"):
        self.mesh = unit_mesh(cell, 4 if cell == "quadrilateral" else 2)
        locate = (
            mesh.locate_entities if dim == self.mesh.topology.dim else mesh.locate_entities_boundary
        )
        self.left = locate(self.mesh, dim, lambda x: x[0] < 0.51)
        self.part, self.map, *_ = mesh.create_submesh(self.mesh, dim, self.left)
        self.u, self.on_whole, self.v = unknowns(self.mesh)
        self.w = fem.Function(fem.functionspace(self.part, ("DG", 0)))
        tags = mesh.meshtags(self.mesh, dim, self.left, 1)
        self.dx, self.ds = ufl.dx(self.mesh), ufl.ds(self.mesh)
        self.there = ufl.Measure(
            "dx" if dim == self.mesh.topology.dim else "ds", self.mesh, subdomain_data=tags
        )(1)

    def problem(self, w=None, measure=None, **changes):
        u, v, w, measure = self.u, self.v, self.w if w is None else w, measure or self.there
        F = (inner(grad(u), grad(v)) + (u - 1) * v) * self.dx + (3 * u - 0.5) * w * v * measure
        J = (u - 0.5 - 0.1 * ufl.SpatialCoordinate(self.mesh)[1]) ** 2 * self.dx + 0.002 * abs(
            w - 0.3
        ) * measure
        given = {"F": F, "J": J, "levels": [0, 1], "entity_maps": [self.map]}
        return mcc.ControlProblem(u=u, w=w, jit_options=QUICK_JIT, **given | changes)


@pytest.mark.parametrize("values", [{}, {"levels": None, "bounds": (0, 1)}])
def test_any_measure_gives_the_optimum_of_a_region(values):
    s = Plate()
    expected = mcc.solve(s.problem(s.on_whole, region=s.left, **values), rel_gap=0.02).upper_bound
    for measure, outside in ((s.there, 0), (ufl.dx(s.part), 0), (s.dx, 0.002 * 0.3 / 2)):
        problem = s.problem(measure=measure, **values)
        result = mcc.solve(problem, rel_gap=0.02)
        assert (
            result.lower_bound - outside
            <= expected * (1 + 1e-9)
            <= 1.03 * (result.upper_bound - outside)
        )
        assert result.control.function_space.mesh is s.part and mcc.verify(
            problem, result, samples=2
        )


def test_jumps_features_and_pictures_are_those_of_the_boundary():
    s = Plate(dim=1)
    problem = s.problem(alpha=1e-4, min_feature=0.75)
    lower_half = mcc.read_design(problem, [[0], [1]])
    assert problem.partition.num_parts == 8 and problem.partition.total_variation(lower_half) == 1
    with pytest.raises(ValueError, match="min_feature"):
        mcc.certify(problem, mcc.read_design(problem, [[0], [0], [1], [0]]))
    assert mcc.verify(problem, mcc.certify(problem, lower_half), samples=2)
    orders = mcc.taylor_test(
        mcc.ReducedFunctional(s.problem(J=s.u**2 * s.dx)), 0.5, lower_half
    ).orders
    assert np.round(orders).tolist() == [1, 2, 3]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda s: {"entity_maps": None}, "entity_maps"),
        (lambda s: {"entity_maps": [Plate(1).map]}, "entity_maps"),
        (lambda s: {"entity_maps": s.map}, "list of EntityMap"),
        (lambda s: {"measure": s.dx}, "ds for Functions on a submesh of facets"),
        (lambda s: {"measure": ufl.dx(s.part)}, "does not reach all"),
        (
            lambda s: {"partition": mcc.Partition.uniform(s.mesh, 2)},
            "different mesh than the control",
        ),
        (lambda s: {"constraints": [mcc.Constraint(s.w * s.u, upper=1)]}, "Limit an integral"),
    ],
)
def test_what_dolfinx_cannot_assemble_is_refused(change, message):
    s = Plate(dim=1)
    with pytest.raises((ValueError, TypeError), match=message):
        s.problem(**change(s))


@pytest.mark.slow
def test_a_control_on_the_faces_of_a_cube(tmp_path):
    problem = Plate(2, "tetrahedron").problem(alpha=1e-3)
    result = mcc.solve(problem, rel_gap=0.05)
    assert result.status == "optimal" and mcc.verify(problem, result, samples=2)
    for draw in (mcc.plot.summary, mcc.plot.control):
        draw(result, path := tmp_path / f"{draw.__name__}.png")
        assert path.stat().st_size > 5000


def rod(cells):
    """Heat flows to the left end. The submesh is the left half."""
    domain = unit_mesh("interval", cells)
    left = mesh.locate_entities(domain, 1, lambda x: x[0] < 0.51)
    part, to_whole, *_ = mesh.create_submesh(domain, 1, left)
    u, w, v = unknowns(domain)
    held = fem.locate_dofs_geometrical(u.function_space, lambda x: x[0] < 1e-9)
    zero = default_scalar_type(0)
    options = {"bcs": [fem.dirichletbc(zero, held, u.function_space)], "entity_maps": [to_whole]}
    return u, w, v, fem.Function(fem.functionspace(part, ("DG", 0))), options


@pytest.mark.parametrize(
    ("space", "optimum"),
    [
        (lambda u, w: u.function_space, 0.375),
        (lambda u, w: None, 0.375),
        (lambda u, w: fem.functionspace(w.function_space.mesh, ("Lagrange", 1)), 0.125),
    ],
)
def test_a_pointwise_limit_holds_on_the_mesh_of_its_space(space, optimum):
    u, _, v, w, options = rod(8)
    dx, limit = (
        ufl.dx(u.function_space.mesh),
        mcc.Constraint((1 - w) * u, upper=0.3, space=space(u, w)),
    )
    F = ((1 + 9 * w) * inner(grad(u), grad(v)) - v) * dx
    problem = mcc.ControlProblem(F, w * dx, u, w, levels=[0, 1], constraints=[limit], **options)
    assert_solved(result := mcc.solve(problem), optimum)
    assert mcc.verify(problem, result)


def test_a_limit_that_vanishes_with_the_control_stays_on_its_submesh():
    u, _, v, w, options = rod(8)
    dx, limit = ufl.dx(u.function_space.mesh), mcc.Constraint(w * (1 + u), lower=0.5)
    F = ((1 + 9 * w) * inner(grad(u), grad(v)) - v) * dx
    problem = mcc.ControlProblem(F, w * dx, u, w, levels=[0, 1], constraints=[limit], **options)
    assert_solved(mcc.solve(problem), 0.5)


def test_data_on_a_submesh_in_an_abs_is_zero_beyond_it():
    u, w, v, data, options = rod(5)
    data.x.array[:], dx, extended = 1, ufl.dx(u.function_space.mesh), w.copy()
    extended.interpolate(lambda x: 1.0 * (x[0] < 0.4))
    F = (inner(grad(u), grad(v)) - inner(w, v)) * dx
    J, plain = ((inner(u - 0.2, u - 0.2) + 0.01 * abs(w - d)) * dx for d in (data, extended))
    values = Plain(F, plain, u, w, options["bcs"]).enumerate(np.arange(5), [(-1, 0, 1)] * 5)
    result = mcc.solve(mcc.ControlProblem(F, J, u, w, levels=[-1, 0, 1], **options))
    assert_solved(result, min(value for value, _ in values))
